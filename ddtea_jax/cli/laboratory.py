"""The commands in a laboratory's units."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import ddtea_jax as dd

from ..support.errors import DDTEAError
from .shared import AsJson, Chirality, ModelFile, Output, Overwrite, numbers_in, require_output, show

Currents = Annotated[
    str | None, typer.Option(metavar="FIRST,LAST", help="In A; by default from below the threshold to the last orbit.")
]
Points = Annotated[int, typer.Option(min=2, max=100_000, help="The number of currents.")]
Temperature = Annotated[float, typer.Option(help="In K, for the linewidth.")]
Load = Annotated[float, typer.Option(help="In ohms.")]
FigureFile = Annotated[Path | None, typer.Option(help="The figure; by default the output with the ending .png.")]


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
    resistance: Annotated[float | None, typer.Option(help="R_P in ohms, in place of the model's.")] = None,
    tmr: Annotated[float | None, typer.Option(help="As a fraction, in place of the model's.")] = None,
    chirality: Chirality = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the frequency, power and linewidth against the current, as CSV and as a figure.

    Example: ddtea curves feb_junction -o curves.csv
    """
    import numpy as np

    from ..io.measurements import emission_columns
    from ..io.tracks import write_columns
    from ..plot.junctions import useful_currents

    require_output(output, "curves", overwrite, model)
    figure = figure_beside(output, figure, overwrite)
    loaded = dd.load_model(model)
    device = loaded.device
    loaded = loaded.with_junction(resistance=resistance or device.resistance, tmr=tmr or device.tmr)
    if currents:
        densities = device.current_density(np.linspace(*numbers_in(currents, "--currents", "-2e-3,-5e-3"), points))
    else:
        densities = useful_currents(loaded, chirality, points)
    signal = dd.emission(loaded, densities, temperature=temperature, load=load, chirality=chirality)
    write_columns(output, emission_columns(device, densities, signal), overwrite=overwrite, kind="curves")
    dd.plot.emission(densities * device.area, signal).savefig(figure)
    print(f"{output}: {points} rows\n{figure}")


def calibrate(
    model: ModelFile,
    measurement: Annotated[Path, typer.Argument(help="CSV with I (mA) and f (MHz), and perhaps its error df (MHz).")],
    output: Output,
    fit: Annotated[
        str, typer.Option(help="Some of damping, spin_polarization and stiffness, with commas.")
    ] = "damping,stiffness",
    chirality: Chirality = None,
    as_json: AsJson = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit a model to a measured f(I). Without errors in the file, the scatter about the fit stands for them.

    Example: ddtea calibrate model.json measured.csv -o calibrated.json
    """
    from ..io.measurements import read_tuning_curve

    require_output(output, "model", overwrite, model, measurement)
    loaded = dd.load_model(model)
    columns = read_tuning_curve(measurement, loaded.device)
    onset = float(loaded.critical_currents(chirality=chirality).onset)
    if (columns["J"] * onset <= 0).all():
        raise DDTEAError(
            f"The currents in {measurement} have the wrong sign: this model oscillates beyond "
            f"{onset * loaded.device.area * 1e3:.3g} mA. Negate them, or set the device's fixed_layer."
        )

    def fitted(error: Any) -> Any:
        data = dd.SteadyData(columns["J"], frequency=columns["f"], frequency_error=error)
        return dd.calibrate(loaded, data, parameters=[name.strip() for name in fit.split(",")], chirality=chirality)

    if "df" not in columns:
        with warnings.catch_warnings(action="ignore", category=dd.DDTEAWarning):
            columns["df"] = max(fitted(1e5).reduced_chi_squared ** 0.5, 0.01) * 1e5
        if columns["df"] > 0.01 * columns["f"].mean():
            warnings.warn(f"The fit is poor: the data scatter by {columns['df']:.2g} Hz about it.", dd.DDTEAWarning, 1)
    result = fitted(columns["df"])
    dd.save_model(result.model, output, overwrite=overwrite)
    if as_json:
        show({name: getattr(result, name) for name in ("values", "errors", "reduced_chi_squared")}, True)
    else:
        print(f"{output}: {result.model}\n{result}")
