"""The figures."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from ..bases.polynomial import energy_of
from ..dynamics.trajectory import Trajectory
from ..micromagnetics.run import Run, orbit_radius
from ..studies.scores import Validation, by_model
from ..studies.synchronization import order_parameter, phase_differences
from ..support.errors import DDTEAError, DDTEAWarning, require_choice
from ..textures.texture import has_axial_symmetry
from ..textures.vortex import Vortex
from ..thiele.conventional import conventional_model
from ..thiele.extent import region_of
from ..thiele.model import Model
from ..thiele.status import Status
from .maps import draw_maps
from .panels import BLUE, GREEN, GREY, ORANGE, RED, axis_of, panels_of, plain_text

# Each panel's label, its unit, and the curves on it with their signs.
_PANELS: dict[str, tuple[str, float, dict[str, str]]] = {
    "G": (r"$|G|$ ($10^{-13}$ kg/s)", -1e-13, {"G": "fit"}),
    "D": (r"$|D|$ ($10^{-15}$ kg/s)", -1e-15, {"D_rr": r"$D_{rr}$", "D_phiphi": r"$D_{\varphi\varphi}$"}),
    "energy": (r"$E - E(0)$ ($10^{-18}$ J)", 1e-18, {"energy": "fit"}),
    "k0": (r"$k_0$ ($10^{-4}$ N/m)", 1e-4, {"k0": "from the energy"}),
    "kappa_oe": (r"$\kappa_\mathrm{Oe}$ ($10^{-16}$ N m/A)", 1e-16, {"kappa_oe": "fit"}),
    "kappa_st": (r"$s\,\kappa_\mathrm{ST}$ ($10^{-16}$ N m/A)", 1e-16, {"kappa_st": "fit"}),
}


def _curve(model: Model, name: str, s: np.ndarray) -> np.ndarray:
    polynomial = energy_of(model.k0, model.device.radius) if name == "energy" else getattr(model, name)
    return np.asarray(polynomial(s)) * (s if name == "kappa_st" else 1)


def _points(model: Model, name: str) -> tuple[np.ndarray, np.ndarray]:
    samples = model.evidence.samples
    if name not in samples and f"s_{name}" not in samples:
        return np.empty(0), np.empty(0)
    inside = (samples["s"] <= model.s_max) & (samples["s"] > 0)
    s = samples["s"][inside]
    values = samples[name if name in samples else f"s_{name}"][inside]
    if name == "energy":
        values = values - np.mean(values - _curve(model, name, s))
    return s, values / s if name == "kappa_oe" else values


def coefficients(model: Model, panels: Sequence[str] = tuple(_PANELS)) -> Figure:
    """The coefficient maps: samples, fits and the rigid vortex's constants.

    `panels` chooses among "G", "D", "energy", "k0", "kappa_oe" and "kappa_st". A dot without the disc's symmetry
    is drawn over the plane.
    """
    if not has_axial_symmetry(model.texture, model.device):
        return draw_maps(model)
    rows = 1 + (len(panels) > 3)
    columns = -(-len(panels) // rows)
    figure, all_axes = panels_of(rows, columns, (3.4 * columns, 2.9 * rows))
    s = np.linspace(0, float(model.s_max), 200)
    rigid = conventional_model(model)
    for panel, axes in zip(panels, all_axes, strict=False):
        require_choice("panel", panel, _PANELS)
        label, unit, curves = _PANELS[panel]
        for (name, legend), colour in zip(curves.items(), (BLUE, RED), strict=False):
            sampled_s, sampled = _points(model, name)
            axes.plot(
                sampled_s,
                sampled / unit,
                ".",
                color=colour,
                markersize=2 if len(sampled) > 100 else 6,
                alpha=0.2 if len(sampled) > 100 else 1,
                markeredgewidth=0,
                rasterized=True,
            )
            quality = model.evidence.r_squared.get("k0" if name == "energy" else name) if name != "k0" else None
            axes.plot(
                s,
                _curve(model, name, s) / unit,
                color=colour,
                label=legend + (f", $R^2$ = {quality:.4f}" if quality else ""),
            )
        if panel not in ("energy", "k0"):
            axes.plot(s, _curve(rigid, name, s) / unit, "--", color=GREY, linewidth=1, label="rigid vortex")
        axes.set(xlabel="$s$", ylabel=label, xlim=(0, s[-1]))
        axes.legend(frameon=False, fontsize=8)
    for axes in all_axes[len(panels) :]:
        axes.remove()
    return figure


def trajectory(path: Trajectory) -> Figure:
    """s and f of a prediction against time, or else its coordinates, with a line for each member of a batch.

    A line ends with its validity.
    """
    if path.s is None:
        labels = {name: axis_of(name, unit) for name, unit in path.units}
        curves = {label: path.further[name] / size for name, (label, size) in labels.items()}
    else:
        curves = {"$s$": path.s, "$f$ (MHz)": path.frequency / 1e6}
    figure, panels = panels_of(len(curves), 1, (6.8, 4.6), sharex=True)
    t = np.asarray(path.t) * 1e9
    for axes, (label, values) in zip(panels, curves.items(), strict=True):
        axes.plot(t, np.where(path.valid, values, np.nan).reshape(-1, len(t)).T, linewidth=1.2)
        axes.set_ylabel(label)
    panels[-1].set_xlabel("$t$ (ns)")
    return figure


def _over_time(named: Mapping[str, Validation]) -> Figure:
    """The first two of a reference's coordinates and observables."""
    first = next(iter(named.values()))
    shown = [name for name in first.units if name in first.curves][:2]
    figure, panels = panels_of(len(shown), 1, (6.8, 0.8 + 2 * len(shown)), sharex=True)
    for axes, name in zip(panels, shown, strict=True):
        label, size = axis_of(name, first.units[name])
        axes.plot(first.times * 1e9, first.curves[name][0] / size, color="#bbbbbb", linewidth=4, label="micromagnetics")
        for (title, result), colour in zip(named.items(), itertools.cycle((BLUE, RED, GREEN, ORANGE))):
            axes.plot(
                result.times * 1e9, result.curves[name][1] / size, color=colour, linewidth=1.2, label=plain_text(title)
            )
        axes.set_ylabel(label)
    panels[-1].set(xlabel="$t$ (ns)", xlim=first.times[[0, -1]] * 1e9)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False, fontsize=9
    )
    return figure


def validation(results: Validation | Mapping[str, Validation]) -> Figure:
    """The drive, s and f of a reference run beside one model's, or beside those of several by name.

    Where the reference does not circle under a current J, its coordinates are drawn instead.
    """
    named = by_model(results)
    if not all(np.any(result.current) for result in named.values()):
        return _over_time(named)
    figure, (drive, radius, frequency, error) = panels_of(4, 1, (6.8, 7.6), sharex=True, height_ratios=(2, 3, 3, 2))
    first = next(iter(named.values()))
    t = first.t * 1e9
    drive.plot(t, first.current / 1e10, color="black", linewidth=1)
    radius.plot(t, first.reference_s, color="#bbbbbb", linewidth=4, label="micromagnetics")
    frequency.plot(t, first.reference_f / 1e6, color="#bbbbbb", linewidth=4)
    for index, (name, result) in enumerate(named.items()):
        style: dict[str, Any] = {
            "color": (BLUE, RED, GREEN, ORANGE)[index % 4],
            "linewidth": 1.2,
            "linestyle": "--" if index else "-",
        }
        label = plain_text(name) + f": {100 * result.error_s:.2g} % in $s$, {100 * result.error_f:.2g} % in $f$"
        radius.plot(result.t * 1e9, result.model_s, label=label, **style)
        frequency.plot(result.t * 1e9, result.model_f / 1e6, **style)
        if result.status != Status.OK:
            last = np.flatnonzero(np.isfinite(result.model_s))[-1]
            radius.plot(result.t[last] * 1e9, result.model_s[last], "x", color=style["color"], label="expelled")
    error.axhline(0, color=GREY, linewidth=0.5)
    error.plot(t, 100 * (first.model_s - first.reference_s) / first.reference_s.mean(), color=BLUE, linewidth=1)
    drive.set_ylabel(r"$J$ ($10^{10}$ A/m$^2$)")
    radius.set_ylabel("$s$")
    frequency.set_ylabel("$f$ (MHz)")
    error.set(ylabel="error in $s$ (%)", xlabel="$t$ (ns)", xlim=(t[0], t[-1]))
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def vortex(run: Run, s: float = 0.55) -> Figure:
    """The snapshot nearest to the orbit `s`, with the core's path up to it. Hue is the direction in the plane."""
    if not len(run.snapshots):
        raise DDTEAError("The run has no snapshots to draw.")
    radii = orbit_radius(run)
    index = len(run.snapshots) // 2 if radii is None else int(np.nanargmin(np.abs(radii[run.snapshot_rows] - s)))
    row = run.snapshot_rows[index]
    mx, my, mz = run.snapshots[index].mean(axis=1)
    x, y = run.grid.positions[:, 0] * 1e9
    mask = run.grid.mask[0]
    radius = run.device.radius * 1e9
    # A vortex's core is dark. A perpendicular dot is white where m points up, and dark where it points down.
    flat = run.texture == Vortex()
    saturation, brightness = (0.45 + 0 * mz, 1 - mz**2) if flat else (0.8 * np.hypot(mx, my).clip(0, 1), 1 + 0.85 * mz)
    colours = hsv_to_rgb(
        np.stack([np.arctan2(my, mx) / (2 * np.pi) % 1, saturation, np.clip(brightness, 0, 1)], axis=-1)
    )
    figure, (axes,) = panels_of(1, 1, (4.6, 4.5))
    axes.pcolormesh(x, y, np.dstack([colours, mask]), rasterized=True)
    every = max(len(x) // 16, 1)
    arrows = mask & (np.indices(mask.shape) % every == every // 2).all(axis=0)
    axes.quiver(x[arrows], y[arrows], mx[arrows], my[arrows], pivot="middle", scale=24, width=0.004)
    if radii is not None:
        axes.plot(*(run.table[name][: row + 1] * 1e9 for name in "xy"), color="white", linewidth=0.5, alpha=0.9)
    if run.device.shape == "disc":
        axes.add_patch(Circle((0, 0), radius, fill=False, linewidth=1))
    radius = max(radius, np.abs(x).max(), np.abs(y).max())
    axes.set(
        aspect="equal",
        xlabel="$x$ (nm)",
        ylabel="$y$ (nm)",
        xlim=(-1.05 * radius, 1.05 * radius),
        ylim=(-1.05 * radius, 1.05 * radius),
    )
    orbit = "" if radii is None else f", $s$ = {radii[row]:.2f}"
    signs = "".join(f", ${name[0].upper()}$ = {getattr(run, name):+d}" for name in run.texture.signs)
    axes.set_title(f"$t$ = {run.t[row] * 1e9:.1f} ns{orbit}{signs}", fontsize=10)
    return figure


def checks(model: Model) -> Figure:
    """Where the snapshots lie, and how far the model is from its own run's frequency and power balance."""
    samples = model.evidence.samples
    balance = model.evidence.balance
    if not samples:
        raise DDTEAError("This model was neither extracted nor derived, so it has no checks to draw.")
    labels = {"frequency_error": "frequency misfit (%)", "power_error": "power misfit (% of dissipation)"}
    names = [name for name in labels if name in balance]
    figure, (coverage, *misfits) = panels_of(1, 1 + len(names), (3.4 * (1 + len(names)), 3.2))
    coverage.plot(
        samples["s"] * np.cos(samples["phi"]),
        samples["s"] * np.sin(samples["phi"]),
        ".",
        color=BLUE,
        markersize=1.5 if len(samples["s"]) > 100 else 6,
        markeredgewidth=0,
        rasterized=True,
    )
    coverage.plot(*region_of(model)[:, -1], "--", color=RED)
    are_lengths = all(coordinate.unit == "m" for coordinate in model.texture.coordinates[:2])
    if model.device.shape == "disc" and are_lengths:
        coverage.add_patch(Circle((0, 0), 1, fill=False))
    x, y = (
        plain_text(f"{one.name} ({'radii' if one.unit == 'm' else one.unit})") for one in model.texture.coordinates[:2]
    )
    coverage.set(aspect="equal" if are_lengths else "auto", xlabel=x, ylabel=y)
    for axes, name in zip(misfits, names, strict=True):
        axes.axhline(0, color=GREY, linewidth=0.5)
        axes.plot(balance["s"], 100 * balance[name], "o", color=BLUE, markersize=4)
        axes.set(xlabel="$s$", ylabel=labels[name], xlim=(0, float(model.s_max)))
    return figure


def operating_curves(model: Model) -> Figure:
    """The steady s(J) and f(J), without the Oersted field and with it for both chiralities."""
    figure, (radius, frequency) = panels_of(1, 2, (7.6, 3.2))
    cases = (
        ("no Oersted field", False, model.chirality, BLUE),
        ("Oersted, $C$ = +1", True, 1, RED),
        ("Oersted, $C$ = −1", True, -1, GREEN),
    )
    for label, oersted, chirality, colour in cases:
        if chirality != model.chirality and not model.expansion.holds_for(model.device, "chirality"):
            continue
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*other sign of C·J", DDTEAWarning)  # which nobody asked for
            onset, limit = map(float, model.critical_currents(oersted=oersted, chirality=chirality))
            if not np.isfinite(onset + limit):
                continue
            currents = np.append(0.9 * onset, onset + (limit - onset) * np.linspace(0, 0.999, 200) ** 2)
            state = model.steady_state(currents, oersted=oersted, chirality=chirality)
        radius.plot(np.abs(currents) / 1e10, state.s, color=colour, label=label)
        frequency.plot(np.abs(currents) / 1e10, state.frequency / 1e6, color=colour)
    for axes, label in ((radius, "$s$"), (frequency, "$f$ (MHz)")):
        axes.set(xlabel=r"$|J|$ ($10^{10}$ A/m$^2$)", ylabel=label)
    radius.legend(frameon=False, fontsize=8, title=f"$P$ = {model.polarity:+d}", title_fontsize=8)
    return figure


def network(path: Trajectory) -> Figure:
    """Each dot's s and its phase ahead of the first dot's, and the order parameter, against time."""
    figure, panels = panels_of(3, 1, (6.8, 6.2), sharex=True)
    curves: dict[str, Any] = {
        "$s$": np.where(path.valid, path.s, np.nan),
        "phase difference (turns)": phase_differences(path) / (2 * np.pi),
    }
    for axes, (label, values) in zip(
        panels, (curves | {"order parameter": order_parameter(path)}).items(), strict=True
    ):
        axes.plot(np.asarray(path.t) * 1e9, np.reshape(values, (-1, len(path.t))).T, linewidth=1.2)
        axes.set_ylabel(label)
    panels[2].set(xlabel="$t$ (ns)", ylim=(0, 1.03))
    return figure
