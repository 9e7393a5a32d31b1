"""The coefficients of a dot without the disc's symmetry, as maps."""

import numpy as np
from matplotlib.figure import Figure

from ..thiele.maps import Maps
from .panels import panels_of


def draw_maps(maps: Maps, radius: float) -> Figure:
    """Over the valid region, with the resting point marked."""
    angle, share = np.meshgrid(np.linspace(0, 2 * np.pi, 145), np.linspace(0, 1, 50))
    reach = share * maps.edge_along(np.cos(angle), np.sin(angle))
    x, y = maps.rest[0] + reach * np.cos(angle), maps.rest[1] + reach * np.sin(angle)
    at = {
        name: np.asarray(maps(name, x, y)) for name in ("energy", "G", "D_xx", "D_xy", "D_yy", "torque_x", "torque_y")
    }
    panels = {
        "$E - E_0$ (aJ)": (at["energy"] - at["energy"].min()) * 1e18,
        "$|G|$ ($10^{-13}$ kg/s)": at["G"] / -1e-13,
        "$|F_\\mathrm{ST}|/JR$ ($10^{-16}$ N m/A)": np.hypot(at["torque_x"], at["torque_y"]) * 1e16,
    } | {f"$-D_{{{axes}}}$ ($10^{{-15}}$ kg/s)": at[f"D_{axes}"] / -1e-15 for axes in ("xx", "yy", "xy")}
    figure, all_axes = panels_of(2, 3, (10.6, 5.6), sharex=True, sharey=True)
    for axes, (label, values) in zip(all_axes, panels.items(), strict=True):
        figure.colorbar(axes.contourf(x * radius * 1e9, y * radius * 1e9, values, 16), label=label, shrink=0.85)
        axes.plot(*maps.rest * radius * 1e9, "w+")
        axes.set(aspect="equal", xlabel="$X$ (nm)", ylabel="$Y$ (nm)")
        axes.label_outer()
    return figure
