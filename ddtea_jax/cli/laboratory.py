"""The commands in a laboratory's units."""

import dataclasses
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import ddtea_jax as dd

from ..support.errors import DDTEAError, require_choice
from .shared import AsJson, Chirality, ModelFile, Output, Overwrite, numbers_in, require_output, show, texture_in

Currents = Annotated[
    str | None, typer.Option(metavar="FIRST,LAST", help="In A; by default from below the threshold to the last orbit.")
]
Points = Annotated[int, typer.Option(min=2, max=100_000, help="The number of currents.")]
Temperature = Annotated[float, typer.Option(help="In K, for the linewidth.")]
Load = Annotated[float, typer.Option(help="In ohms.")]
FigureFile = Annotated[Path | None, typer.Option(help="The figure; by default the output with the ending .png.")]
Resistance = Annotated[float | None, typer.Option(help="R_P in ohms, in place of the model's.")]
Tmr = Annotated[float | None, typer.Option(help="As a fraction, in place of the model's.")]

if TYPE_CHECKING:
    import numpy as np


def load_junction(path: Path, resistance: float | None, tmr: float | None) -> "dd.Model":
    model = dd.load_model(path)
    return model.with_junction(resistance=resistance or model.device.resistance, tmr=tmr or model.device.tmr)


def figure_beside(output: Path, figure: Path | None, overwrite: bool) -> Path:
    """A figure may replace an earlier one together with the table that it belongs to."""
    figure = figure or output.with_suffix(".png")
    if figure.suffix.lower() not in (".png", ".pdf", ".svg") or figure == output:
        raise DDTEAError(f"The figure {figure} must end in .png, .pdf or .svg, and differ from the output.")
    require_output(figure, None, overwrite or output.is_file())
    return figure


def curves(
    model: ModelFile,
    output: Output,
    figure: FigureFile = None,
    currents: Currents = None,
    points: Points = 200,
    temperature: Temperature = 300.0,
    load: Load = 50.0,
    resistance: Resistance = None,
    tmr: Tmr = None,
    chirality: Chirality = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the frequency, power and linewidth against the current, as CSV and as a figure.

    Example: ddtea curves feb_junction -o curves.csv
    """
    import numpy as np

    from ..io.laboratory.measurements import emission_columns
    from ..io.laboratory.tracks import write_columns
    from ..plot.junctions import useful_currents

    require_output(output, "curves", overwrite, model)
    figure = figure_beside(output, figure, overwrite)
    loaded = load_junction(model, resistance, tmr)
    device = loaded.device
    if currents:
        first, last = numbers_in(currents, "--currents", "-2e-3,-5e-3")
        densities = device.current_density(np.linspace(first, last, points))
    else:
        densities = useful_currents(loaded, chirality, points)
    signal = dd.emission(loaded, densities, temperature=temperature, load=load, chirality=chirality)
    write_columns(output, emission_columns(device, densities, signal), overwrite=overwrite, kind="curves")
    dd.plot.emission(densities * device.area, signal).savefig(figure)
    print(f"{output}: {points} rows\n{figure}")


def peaks(
    spectra: Annotated[
        Path, typer.Argument(help="A table of spectra, long or wide, or a folder with a trace in each file.")
    ],
    output: Output,
    figure: FigureFile = None,
    unit: Annotated[str | None, typer.Option(help="Such as dBm or nV/rtHz, in place of the files'.")] = None,
    rbw: Annotated[
        str | None, typer.Option(help="The resolution bandwidth, such as 1e5 or 100kHz, in place of the files'.")
    ] = None,
    trace: Annotated[int | None, typer.Option(min=1, help="Which of several traces in a file, from 1.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit the oscillator's line in each spectrum, and write f(I) for calibrate, as CSV and as a figure.

    Example: ddtea peaks spectra/ -o measured.csv
    """
    from ..io.laboratory.measurements import peak_columns
    from ..io.laboratory.preambles import hertz_in
    from ..io.laboratory.spectra import read_spectra, sources_of
    from ..io.laboratory.tracks import write_columns

    require_output(output, "peaks", overwrite, spectra)
    figure = figure_beside(output, figure, overwrite)
    bandwidth = hertz_in(rbw or "")
    if rbw is not None and not bandwidth:
        raise DDTEAError(f"--rbw must be a bandwidth, as in 1e5 or 100kHz, but got {rbw!r}.")
    readings = read_spectra(spectra, unit=unit, rbw=bandwidth[0] if bandwidth else None, trace=trace)
    show(sources_of(readings), as_json=False)
    traces = [one.spectrum for one in readings]
    found = dd.find_peaks(traces)
    write_columns(output, peak_columns(found), overwrite=overwrite, kind="peaks")
    dd.plot.peaks(traces, found).savefig(figure)
    print(f"{output}: {found}\n{figure}")
    if len(found.silent):
        print(f"No line at {', '.join(f'{amperes * 1e3:g}' for amperes in found.silent)} mA.")


def _require_the_right_sign(
    model: "dd.Model", currents: "np.ndarray", chirality: int | None, measurement: Path
) -> None:
    from ..thiele.model import opposes_the_damping

    if model.expansion.has_orbits and opposes_the_damping(model, currents).any():
        return  # and no threshold need be compiled
    onset = float(model.critical_currents(chirality=chirality).onset)
    if (currents * onset <= 0).all():
        raise DDTEAError(
            f"The currents in {measurement} have the wrong sign: this model oscillates beyond "
            f"{onset * model.device.area * 1e3:.3g} mA. Negate them, or set the device's fixed_layer."
        )


def calibrate(
    model: ModelFile,
    measurement: Annotated[Path, typer.Argument(help="CSV with I (mA) and f (MHz), and perhaps its error df (MHz).")],
    output: Output,
    fit: Annotated[
        str, typer.Option(help="Some of damping, spin_polarization and stiffness, with commas.")
    ] = "damping,stiffness",
    also: Annotated[str, typer.Option(help="linewidth, power or both with a comma, to fit beside the frequency.")] = "",
    temperature: Temperature = 300.0,
    load: Load = 50.0,
    figure: FigureFile = None,
    chirality: Chirality = None,
    as_json: AsJson = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit a model to a measured f(I), or a family to rows at several fields. Stray points are named and left out.

    Example: ddtea calibrate model.json measured.csv -o calibrated.json
    """
    import numpy as np

    from ..io.laboratory.measurements import read_tuning_curve
    from ..io.native.modelfile import load_either

    loaded, headings = load_either(model), {"linewidth": "linewidth", "power": "P"}
    kind, first = ("family", loaded.members[0]) if isinstance(loaded, dd.Family) else ("model", loaded)
    require_output(output, kind, overwrite, model, measurement)
    if figure or overwrite or output.is_file() or not output.with_suffix(".png").exists():
        figure = figure_beside(output, figure, overwrite)
    for name in (further := [name.strip() for name in also.split(",") if name.strip()]):
        require_choice("quantity", name, headings)
    columns = read_tuning_curve(measurement, first.device, tuple(headings[n] for n in further), kind == "family")
    _require_the_right_sign(first, columns["J"], chirality, measurement)
    values: dict[str, Any] = {name: columns[headings[name]] for name in further} | {"field": columns.get("Bz")}
    data = dd.SteadyData(columns["J"], frequency=columns["f"], temperature=temperature, load=load, **values)
    options: dict[str, Any] = {"parameters": [name.strip() for name in fit.split(",")], "chirality": chirality}
    result = dd.calibrate(loaded, dataclasses.replace(data, frequency_error=columns.get("df")), **options)
    dd.save_model(result.model, output, overwrite=overwrite)
    if figure:
        dd.plot.calibration(result).savefig(figure)
    strays = columns["line"][np.any([one.stray for one in result.series], axis=0)].tolist()
    if as_json:
        facts = {name: getattr(result, name) for name in ("values", "errors", "reduced_chi_squared")}
        show(facts | {"stray_lines": strays, "lines_with_no_peak": columns["no peak"].tolist()}, True)
        return
    print(f"{output}: {result.model}\n{result}")
    for lines, reason in ((strays, "as stray"), (columns["no peak"].tolist(), "for having no peak")):
        if lines:
            print(f"Left out {reason}: {', '.join(f'line {number}' for number in lines)} of {measurement}.")


def field_map(
    config: Annotated[Path, typer.Argument(help="The junction, in TOML.")],
    fields: Annotated[str, typer.Option(metavar="LOW,HIGH", help="The perpendicular field, in T.")],
    output: Output,
    figure: FigureFile = None,
    currents: Currents = None,
    points: Annotated[int, typer.Option(min=2, max=1000, help="Along each axis.")] = 80,
    members: Annotated[int, typer.Option(help="How many models to derive.")] = 5,
    temperature: Temperature = 300.0,
    load: Load = 50.0,
    overwrite: Overwrite = False,
) -> None:
    """Write the frequency, power and threshold over current and perpendicular field, as CSV and as a figure.

    Example: ddtea map junction.toml --fields=0.2,0.5 -o map.csv
    """
    import numpy as np

    from ..circuits.junction import require_junction
    from ..io.laboratory.measurements import emission_columns
    from ..io.laboratory.tracks import write_columns

    require_output(output, "map", overwrite, config)
    figure = figure_beside(output, figure, overwrite)
    device, _, options = dd.load_config(config)
    require_junction(device)
    lowest, highest = numbers_in(fields, "--fields", "0.2,0.5")
    given = device.current_density(np.array(numbers_in(currents, "--currents", "-2e-3,-9e-3"))) if currents else None
    family = dd.derive_family(device, members=members, bias_field=(lowest, highest), **texture_in(options))
    bz = np.linspace(lowest, highest, points)
    model = family(bias_field=bz[:, None])
    onset, limit = map(np.ravel, model.critical_currents())
    if not np.isfinite(onset).any():
        raise DDTEAError("No current sustains gyration at any of these fields, so there is no map to draw.")
    nearest = np.argmin(np.abs(onset))
    first, last = (0.9 * onset[nearest], 1.5 * limit[nearest]) if given is None else given
    densities = np.linspace(first, last, points)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*valid range", dd.DDTEAWarning)  # a map has such corners
        signal = dd.emission(model, densities[None], temperature=temperature, load=load)
    columns = {"Bz (T)": np.repeat(bz, points)} | emission_columns(device, np.tile(densities, points), signal)
    write_columns(
        output, columns | {"threshold (A)": np.repeat(onset * device.area, points)}, overwrite=overwrite, kind="map"
    )
    dd.plot.field_map(bz, densities * device.area, signal, onset * device.area).savefig(figure)
    print(f"{output}: {points} fields by {points} currents\n{figure}")
