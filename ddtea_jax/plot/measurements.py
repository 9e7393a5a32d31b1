"""Measurements, and the fits to them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..io.laboratory.spectra import Spectrum
from ..support.errors import DDTEAError
from .panels import BLUE, GREY, RED, panels_of

if TYPE_CHECKING:  # they import SciPy's optimisers, which no figure should wait for
    from ..studies.calibration import Calibration
    from ..studies.peaks import Peaks

_MOST_PANELS = 6  # of more fields, an even choice is drawn
_AXES = {"frequency": ("$f$", "MHz", 1e6), "linewidth": ("linewidth", "MHz", 1e6), "power": ("power", "nW", 1e-9)}


def peaks(spectra: Sequence[Spectrum], found: "Peaks") -> Figure:
    """The spectra as a map over the current and the frequency, with the fitted lines on it: a panel for each field."""
    fields = list(dict.fromkeys(one.field for one in spectra))
    shown = [fields[k] for k in np.unique(np.linspace(0, len(fields) - 1, _MOST_PANELS).round().astype(int))]
    figure, panels = panels_of(len(shown), 1, (6.4, 1.2 + 3 * len(shown)))
    for axes, field in zip(panels, shown, strict=True):
        _map(figure, axes, [one for one in spectra if one.field == field])
        line_fields = np.full(len(found.current), np.nan) if found.field is None else found.field
        rows = np.isnan(line_fields) if field is None else line_fields == field
        milliamperes, megahertz = np.nan_to_num(found.current[rows]) * 1e3, found.frequency[rows] / 1e6
        axes.plot(milliamperes, megahertz, "o", color=RED, markerfacecolor="none", label="fitted line")
        axes.set_title("" if field is None else f"{field * 1e3:g} mT")
    panels[0].legend()
    return figure


def _map(figure: Figure, axes: Axes, spectra: Sequence[Spectrum]) -> None:
    """A spectrum with no current is drawn at zero."""
    currents = np.unique(np.nan_to_num([one.current for one in spectra])) * 1e3
    f = np.linspace(min(one.frequency[0] for one in spectra), max(one.frequency[-1] for one in spectra), 2000)
    density = np.full((len(currents), len(f)), np.nan)
    for one in spectra:
        row = np.searchsorted(currents, np.nan_to_num(one.current) * 1e3)
        density[row] = np.fmax(density[row], np.interp(f, one.frequency, one.density, np.nan, np.nan))
    decibels = 10 * np.log10(np.where(density > 0, density, np.nan) * 1e3)
    half = np.median(np.diff(currents)) / 2 if len(currents) > 1 else 0.05
    limits = {"vmin": np.nanmedian(decibels), "vmax": np.nanmax(decibels)}
    for current, row in zip(currents, decibels, strict=True):
        image = axes.imshow(
            row[:, None], origin="lower", extent=(current - half, current + half, *f[[0, -1]] / 1e6), **limits
        )
    figure.colorbar(image, label="power density (dBm/Hz)")
    axes.set(aspect="auto", xlim=(currents[0] - half, currents[-1] + half), xlabel="$I$ (mA)", ylabel="$f$ (MHz)")


def calibration(fit: "Calibration") -> Figure:
    """Each measured quantity beside the fit, and below it the residuals. Crosses mark the stray points."""
    if not fit.series:
        raise DDTEAError("This fit keeps no data to draw. `calibrate` gives one that does.")
    count = len(fit.series)
    figure, panels = panels_of(2, count, (0.6 + 4.2 * count, 4.6), sharex="col", height_ratios=(2, 1))
    for one, values, residuals in zip(fit.series, panels[:count], panels[count:], strict=True):
        name, unit, size = _AXES.get(one.name, (f"${one.name}$", "1", 1))
        x, label = (one.x * 1e3, "$I$ (mA)") if one.is_steady else (one.x * 1e9, "$t$ (ns)")
        for number, field in enumerate(np.unique(one.field)):
            rows = np.flatnonzero(one.field == field)[np.argsort(x[one.field == field])]
            values.plot(x[rows], one.fitted[rows] / size, color=GREY, label="fit" * (number == 0))
        for axes, y in ((values, one.measured), (residuals, one.measured - one.fitted)):
            axes.errorbar(
                x[~one.stray], y[~one.stray] / size, one.error[~one.stray] / size, fmt="o", color=BLUE, markersize=4
            )
            axes.plot(x[one.stray], y[one.stray] / size, "x", color=RED, label="left out" * bool(one.stray.any()))
        residuals.axhline(0, color=GREY, linewidth=0.5)
        values.set_ylabel(name if unit == "1" else f"{name} ({unit})")
        residuals.set(xlabel=label, ylabel="residual" if unit == "1" else f"residual ({unit})")
        values.legend(frameon=False)
    return figure
