"""Figures in a laboratory's units."""

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.figure import Figure

from ..circuits.junction import Emission
from ..support.errors import DDTEAError
from ..thiele.model import Model
from .panels import BLUE, panels_of


def useful_currents(model: Model, chirality: int | None = None, points: int = 200) -> np.ndarray:
    """Current densities from below the threshold to the last orbit."""
    onset, limit = map(float, model.critical_currents(chirality=chirality))
    if not np.isfinite(onset):
        raise DDTEAError("No current sustains gyration in this device, so it has no curves to draw.")
    return np.linspace(0.8 * onset, limit - 1e-3 * (limit - onset) if np.isfinite(limit) else 3 * onset, points)


def emission(amperes: ArrayLike, signal: Emission) -> Figure:
    """The frequency, the power and the linewidth that `dd.emission` gave, against the current in A."""
    figure, panels = panels_of(1, 3, (10.2, 3.0))
    curves = {
        "$f$ (MHz)": signal.frequency / 1e6,
        "power (µW)": signal.power * 1e6,
        "linewidth (MHz)": signal.linewidth / 1e6,
    }
    for axes, (label, values) in zip(panels, curves.items(), strict=True):
        axes.plot(np.asarray(amperes) * 1e3, np.where(signal.status == 0, values, np.nan).T, color=BLUE)
        axes.set(xlabel="$I$ (mA)", ylabel=label)
    panels[2].set_yscale("log")
    return figure


def diode(frequency: ArrayLike, amperes: ArrayLike, volts: ArrayLike) -> Figure:
    """What `dd.diode_voltage` gave, with shape (biases, frequencies), against the frequency for each bias in A."""
    figure, (axes,) = panels_of(1, 1, (5.4, 3.4))
    for bias, curve in zip(np.atleast_1d(amperes), np.atleast_2d(volts), strict=True):
        axes.plot(np.asarray(frequency) / 1e6, curve * 1e6, label=f"{bias * 1e3 + 0:.3g} mA")
    axes.set(xlabel="$f$ (MHz)", ylabel="rectified voltage (µV)")
    axes.legend(frameon=False, title="bias")
    return figure


def field_map(fields: ArrayLike, amperes: ArrayLike, signal: Emission, threshold: ArrayLike) -> Figure:
    """`dd.emission` with shape (fields, currents) over Bz in T and the current in A, and each threshold in A."""
    figure, panels = panels_of(1, 2, (8.6, 3.4), sharey=True)
    milliamperes, oscillates = np.asarray(amperes) * 1e3, (signal.s > 0) & (signal.status == 0)
    maps = {"$f$ (MHz)": signal.frequency / 1e6, "power (µW)": signal.power * 1e6}
    for axes, (label, values) in zip(panels, maps.items(), strict=True):
        figure.colorbar(axes.pcolormesh(milliamperes, fields, np.where(oscillates, values, np.nan)), label=label)
        axes.plot(np.asarray(threshold) * 1e3, fields, "k", label="threshold")
        axes.set(xlabel="$I$ (mA)", xlim=(milliamperes.min(), milliamperes.max()))
    panels[0].set_ylabel("$B_z$ (T)")
    panels[0].legend(frameon=False)
    return figure
