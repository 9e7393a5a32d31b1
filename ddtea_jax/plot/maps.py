"""A model's coefficients over its coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from ..support.constants import CURRENT_UNIT, ENERGY_UNIT, TIME_UNIT
from ..thiele.model import Model, oscillator_of
from .panels import panels_of


def region_of(model: Model) -> np.ndarray:
    """The first two coordinates on rings from the rest out to the edge, with shape (2, rings, angles)."""
    equation, angle = oscillator_of(model).equation(), np.linspace(0, 2 * np.pi, 145)
    directions = np.array([np.cos(angle), np.sin(angle)])
    edge = directions * np.asarray(jax.vmap(equation.edge_along)(*directions))[None]
    return np.array(equation.basis.rest[:2], float)[:, None, None] + edge[:, None] * np.linspace(0, 1, 50)[:, None]


def draw_maps(model: Model) -> Figure:
    """Over the valid region, with the resting point marked."""
    equation, points, radius = oscillator_of(model, oersted=False).equation(), region_of(model), model.device.radius
    force = ENERGY_UNIT / radius**2

    def at(*q: jax.Array) -> list[jax.Array]:
        (xx, xy), (yx, yy) = jnp.array(equation.matrix(q, {})) * force * TIME_UNIT
        torque = (jnp.array(equation.force(q, {"J": 1.0})) - jnp.array(equation.force(q, {"J": -1.0}))) / 2
        return [
            equation.energy(q, {}),
            abs(xy - yx) / 2,
            jnp.hypot(*torque) * force / CURRENT_UNIT,
            xx,
            yy,
            (xy + yx) / 2,
        ]

    energy, gyro, torque, *damping = np.reshape(jax.vmap(at)(*points.reshape(2, -1)), (6, *points.shape[1:]))
    panels = {
        "$E - E_0$ (aJ)": energy - energy.min(),
        "$|G|$ ($10^{-13}$ kg/s)": gyro * 1e13,
        "$|F_\\mathrm{ST}|/JR$ ($10^{-16}$ N m/A)": torque * 1e16,
    } | {
        f"$-D_{{{axes}}}$ ($10^{{-15}}$ kg/s)": own * 1e15
        for axes, own in zip(("xx", "yy", "xy"), damping, strict=True)
    }
    figure, all_axes = panels_of(2, 3, (10.6, 5.6), sharex=True, sharey=True)
    x, y = points * radius * 1e9
    for axes, (label, values) in zip(all_axes, panels.items(), strict=True):
        figure.colorbar(axes.contourf(x, y, values, 16), label=label, shrink=0.85)
        axes.plot(x[0, 0], y[0, 0], "w+")
        axes.set(aspect="equal", xlabel="$X$ (nm)", ylabel="$Y$ (nm)")
        axes.label_outer()
    return figure
