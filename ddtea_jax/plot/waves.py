"""Spin-wave modes."""

import numpy as np
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure

from ..extraction.modes import Modes
from .panels import panels_of


def modes(found: Modes) -> Figure:
    """Each mode's profile. Its colour's strength is the amplitude and its hue the phase, of δm along the hard axis.

    That is z for a dot that is magnetised in the plane, and x for a perpendicular one.
    """
    count, grid = len(found.frequency), found.device.grid
    columns = min(count, 3 if count in (5, 6, 9) else 4)
    rows = -(-count // columns)
    figure, panels = panels_of(rows, columns, (0.6 + 2.4 * columns, 0.4 + 2.5 * rows), sharex=True, sharey=True)
    (x, y), component = grid.positions[:, 0] * 1e9, 2 if np.abs(found.m[2][grid.mask]).mean() < 0.6 else 0
    for axes, profile, frequency in zip(panels, found.profiles[:, component, -1], found.frequency, strict=False):
        strength = np.minimum(np.abs(profile) / np.quantile(np.abs(profile), 0.995), 1)
        colours = hsv_to_rgb(np.dstack([np.angle(profile) / (2 * np.pi) % 1, strength, np.ones_like(strength)]))
        axes.pcolormesh(x, y, np.where(grid.mask[-1, ..., None], colours, 0.85), rasterized=True)
        axes.set(aspect="equal", xlabel="$x$ (nm)", ylabel="$y$ (nm)")
        axes.set_title(f"{frequency / 1e9:.4g} GHz", fontsize=10)
        axes.label_outer()
    for axes in panels[count:]:
        axes.remove()
    return figure
