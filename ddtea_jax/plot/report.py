"""One self-contained HTML page about a model."""

import base64
import io
import json
import warnings
from collections.abc import Iterable, Mapping
from html import escape

import numpy as np
from matplotlib.figure import Figure

from ..circuits.junction import diode_voltage, emission
from ..compat.paper import COEFFICIENTS
from ..devices.torques import is_tilted
from ..io.describe import plain_device
from ..io.files import PathLike, require_free, write_text
from ..studies.scores import Validation, by_model
from ..support.errors import DDTEAWarning
from ..thiele.changes import turn_averaged
from ..thiele.extent import valid_range
from ..thiele.model import Model
from ..thiele.ranges import field_limit
from . import figures, junctions

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: white }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1, td, pre { overflow-wrap: anywhere } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { max-width: 100% } pre { white-space: pre-wrap; font-size: 0.8rem } div { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem 0 } th, td { padding: 0.15rem 1.2rem 0.15rem 0; text-align: left }
td { overflow-wrap: normal; font-variant-numeric: tabular-nums } tr + tr { border-top: 1px solid #eee }
"""


def _image(figure: Figure, description: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png")
    width = round(figure.get_figwidth() * 96)
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img width="{width}" alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _table(heading: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    def line(tag: str, cells: Iterable[object]) -> str:
        return (
            "<tr>"
            + "".join(f"<{tag}>{escape(f'{c:.5g}' if isinstance(c, float) else str(c))}</{tag}>" for c in cells)
            + "</tr>"
        )

    return "<div><table>" + line("th", heading) + "".join(line("td", row) for row in rows) + "</table></div>"


def _threshold(model: Model) -> tuple[float, float]:
    """Infinite where there is none."""
    with warnings.catch_warnings(action="ignore", category=DDTEAWarning):
        onset, limit = model.critical_currents() if model.expansion.has_orbits else (np.inf, np.inf)
    return float(onset), float(limit)


def _summary(model: Model) -> str:
    at_rest, ranges = model.steady_state(0.0), valid_range(model)
    rows = [
        (
            f"{one.name} ({one.unit})",
            "rests at {:.4g}, valid from {:.4g} to {:.4g}".format(float(at_rest.centre[one.name]), *ranges[one.name]),
        )
        for one in model.texture.coordinates
    ]
    rows += [("Valid range", f"s from 0 to {model.s_max:.3g}")] if model.expansion.has_orbits else []
    rows += [
        ("Inputs", ", ".join(sorted(model.expansion.inputs))),
        ("Frequency at rest", f"{at_rest.frequency / 1e6:.1f} MHz"),
    ]
    for label, j in zip(("Gyration starts at", "The orbit leaves the valid range at"), _threshold(model), strict=True):
        rows += [(label, f"{j:.4g} A/m², or {j * model.device.area * 1e3:.4g} mA")] if np.isfinite(j) else []
    rows += [("In-plane field up to", f"{field_limit(model.device, model.expansion) * 1e3:.2g} mT")]
    signs = ", ".join(f"{name} {getattr(model, name):+d}" for name in model.texture.signs)
    return _table((f"{model.texture.name.capitalize()} of {signs}", ""), rows)


def _coefficients(model: Model) -> str:
    if not model.expansion.has_orbits:
        return _image(figures.coefficients(model), "The coefficients")
    at = np.array([0, 0.5, 1]) * float(turn_averaged(model).s_max)
    rows = [
        (f"{name} ({one.unit})", *np.asarray(getattr(model, name)(at)).tolist(), model.evidence.r_squared.get(name, ""))
        for name, one in COEFFICIENTS.items()
        if abs(getattr(model, name)(0)) > 1e-6 * abs(float(model.kappa_st(0))) * (name in ("kappa_st_odd", "kappa_fl"))
    ]
    return _image(figures.coefficients(model), "The coefficients") + _table(
        ("", *(f"s = {s:.3g}" for s in at), "R²"), rows
    )


def _checks(model: Model) -> str:
    checks = model.evidence.checks
    if "velocity_error" in checks:
        text = f"<p>The model follows its training run's velocity to {100 * checks['velocity_error']:.2g} %.</p>"
        return text + _image(figures.checks(model), "The snapshots' coordinates")
    if "energy_error" in checks:
        text = (
            f"<p>Every constrained minimum is stable, and leaves a torque of at most {checks['residual']:.1g} μ0 Ms. "
            f"The spline misses their energies by {100 * checks['energy_error']:.2g} % of their range.</p>"
        )
        return text + _image(figures.checks(model), "The sites")
    if "residual" in checks:
        text = (
            f"<p>Every state up to s = {checks['last_stable_orbit']:.3f} is stable, and leaves a torque of at most "
            f"{checks['residual']:.1g} μ0 Ms. The two routes to the frequency, k0/|G| and −dE/dL, agree to "
            f"{100 * checks['frequency_error']:.2g} %.</p>"
        )
        if "mesh_error_frequency" in checks:
            text += (
                f"<p>A finer mesh puts this one's error at {100 * checks['mesh_error_frequency']:+.2g} % in the "
                f"frequency, and {100 * checks['mesh_error_threshold']:+.2g} % in the threshold.</p>"
            )
        return text + _image(figures.checks(model), "The sites, and the misfit against s")
    return (
        f"<p>Inside the valid range (dashed) no point is more than {checks['coverage_gap']:.2g} exchange lengths from "
        "a snapshot "
        "or its turned copy. "
        f"The model follows its training run's frequency to {100 * checks['frequency_error']:.2g} % and its "
        f"power balance to {100 * checks['power_error']:.2g} % of the dissipation (RMS over rings).</p>"
    ) + _image(figures.checks(model), "Snapshot positions, and the misfits against s")


def _laboratory(model: Model) -> str:
    currents = junctions.useful_currents(model)
    signal = emission(model, currents)
    body = "<p>Into 50 Ω, at 300 K.</p>"
    body += _image(junctions.emission(currents * model.device.area, signal), "Frequency, power and linewidth")
    if not is_tilted(model.device):
        return body
    biases, amplitude = np.array([0, 0.6]) * currents[0], 0.02 * abs(currents[0])
    frequencies = float(signal.frequency[0]) * np.linspace(0.9, 1.1, 101)
    volts = diode_voltage(model, frequencies[None], amplitude, bias=biases[:, None])
    figure = junctions.diode(frequencies, biases * model.device.area, volts)
    body += f"<p>As a spin diode, under {amplitude * model.device.area * 1e6:.3g} µA of radio-frequency current.</p>"
    return body + _image(figure, "The rectified voltage against the frequency")


def write_report(
    model: Model,
    path: PathLike,
    *,
    validations: Mapping[str, Validation | Mapping[str, Validation]] | None = None,
    title: str = "Thiele model",
    overwrite: bool = False,
) -> None:
    """Write the page. `validations` maps each reference's name to what `plot.validation` takes."""
    require_free(path, overwrite, "report")
    sections = [("Summary", _summary(model)), ("Coefficient maps", _coefficients(model))]
    if model.evidence.samples:
        sections.append(("Coverage and balance checks", _checks(model)))
    if np.isfinite(_threshold(model)).all():
        sections.append(
            ("Steady orbits", _image(figures.operating_curves(model), "s and f against the current density"))
        )
        if model.device.resistance and model.device.tmr:
            sections.append(("In the laboratory", _laboratory(model)))
    for name, results in (validations or {}).items():
        named = by_model(results)
        body = _table(("Model", "Errors"), named.items()) + _image(
            figures.validation(named), "The models beside micromagnetics"
        )
        sections.append((f"Validation on {name}", body))
    provenance = escape(json.dumps(model.evidence.provenance, indent=2, ensure_ascii=False))
    sections += [
        ("Device", _table(("Parameter", "Value in SI units"), plain_device(model.device).items())),
        ("How it was made", f"<pre>{provenance}</pre>"),
    ]
    page = (
        '<!doctype html><html lang="en" class="ddtea"><head><meta charset="utf-8"><meta name="viewport" '
        'content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>\n"
        + "".join(f"<h2>{escape(heading)}</h2>\n{body}\n" for heading, body in sections)
        + "</body></html>\n"
    )
    write_text(path, page, "report", overwrite=overwrite)
