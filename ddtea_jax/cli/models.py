"""The commands that make and use models."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import ddtea_jax as dd

from ..support.errors import DDTEAError
from .shared import (
    AsJson,
    Chirality,
    Conventional,
    ModelFile,
    Oersted,
    Output,
    Overwrite,
    Polarity,
    Reversal,
    numbers_in,
    require_output,
    show,
    texture_in,
)


def _interpolator(
    name: str | None, epsilon: float | None, smoothing: float | None
) -> "dd.RBF | dd.CloughTocher | str | None":
    settings = {key: value for key, value in (("epsilon", epsilon), ("smoothing", smoothing)) if value is not None}
    name = name and name.lower().replace("-", "_")
    if name in ("search", "clough_tocher"):
        if settings:
            raise DDTEAError(f"--epsilon and --smoothing belong to an RBF kernel, and not to {name}.")
        return name if name == "search" else dd.CloughTocher()
    return dd.RBF(name or "multiquadric", **settings) if name or settings else None


def extract(
    runs: Annotated[
        list[Path], typer.Argument(help="One run, or several of one device, such as one for each sign of C·J.")
    ],
    output: Output,
    order: Annotated[int, typer.Option(help="Of the even polynomials.")] = 8,
    method: Annotated[str, typer.Option(help="default, or paper to follow the paper to the letter.")] = "default",
    interpolator: Annotated[
        str | None,
        typer.Option(
            help="multiquadric, inverse_quadratic, thin_plate_spline, cubic, clough_tocher, or search to "
            "cross-validate all."
        ),
    ] = None,
    epsilon: Annotated[float | None, typer.Option(help="The RBF's scale, per radius.")] = None,
    smoothing: Annotated[float | None, typer.Option(help="The RBF's λ.")] = None,
    s_max: Annotated[
        float | None, typer.Option(help="The end of the valid range; by default it is found from the data.")
    ] = None,
    form: Annotated[str | None, typer.Option(help="polar or maps; by default the device decides.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Write the model even if it fails its checks.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Extract a Thiele model from a run.

    Example: ddtea extract run.h5 -o model.json
    """
    require_output(output, "model", overwrite, *runs)
    chosen = _interpolator(interpolator, epsilon, smoothing)
    model = dd.extract(
        [dd.load_run(run) for run in runs],
        order=order,
        method=method,
        interpolator=chosen,
        s_max=s_max,
        form=form,
        strict=not force,
    )
    dd.save_model(model, output, overwrite=overwrite)
    checks = model.evidence.checks
    print(f"{output}: {model}")
    print(f"Interpolated by {'; '.join(dict.fromkeys(model.evidence.provenance['runs'][0]['interpolators']))}.")
    print(
        f"It follows its run's velocity to {100 * checks['velocity_error']:.2g} %."
        if "velocity_error" in checks
        else f"It follows its run's frequency to {100 * checks['frequency_error']:.2g} % and its power balance to "
        f"{100 * checks['power_error']:.2g} %."
    )


def derive(
    config: Annotated[Path, typer.Argument(help="The device, in TOML. Without cells a mesh is chosen.")],
    output: Output,
    s_max: Annotated[
        float | None, typer.Option(help="The end of the valid range; by default the last stable orbit.")
    ] = None,
    mesh_error: Annotated[bool, typer.Option("--mesh-error", help="Estimate it from a second, finer mesh.")] = False,
    modes: Annotated[int, typer.Option(help="How many spin-wave modes to add as coordinates.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Derive a device's Thiele model, with no run.

    Example: ddtea derive device.toml -o model.json
    """
    require_output(output, "model", overwrite, config)
    device, _, options = dd.load_config(config)
    model = dd.derive(device, s_max=s_max, mesh_error=mesh_error, modes=modes, **texture_in(options))
    dd.save_model(model, output, overwrite=overwrite)
    print(f"{output}: {model}")
    show({"cells": device.cells} | model.evidence.checks, False)


def modes(
    config: Annotated[Path, typer.Argument(help="The device, in TOML.")],
    count: Annotated[int, typer.Option(help="How many of the lowest modes.")] = 6,
    orbit: Annotated[float | None, typer.Option(help="An orbit's s, for the Floquet modes of its gyration.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="A figure of the profiles.")] = None,
    as_json: AsJson = False,
    overwrite: Overwrite = False,
) -> None:
    """Find a device's spin-wave modes, with their coupling to the inputs in tesla per SI unit.

    Example: ddtea modes device.toml --count 6 -o modes.png
    """
    from ..drives.inputs import inputs_of

    if output and output.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise DDTEAError(f"The figure {output} must end in .png, .pdf or .svg.")
    if output:
        require_output(output, None, overwrite, config)
    device, _, options = dd.load_config(config)
    found = dd.modes(device, count, s=orbit, **texture_in(options))
    rows = [
        {"frequency": f, "decay_rate": rate, "coupling": {name: found.coupling[name][k] for name in inputs_of(device)}}
        for k, (f, rate) in enumerate(zip(found.frequency.tolist(), found.decay_rate.tolist(), strict=True))
    ]
    if output:
        dd.plot.modes(found).savefig(output)
    if as_json:
        print(json.dumps(rows, indent=2))
        return
    print("f (GHz)  decay (1/ns)  " + "".join(f"{name:>10}" for name in inputs_of(device)))
    for row in rows:
        couplings = "".join(f"{value:10.2g}" for value in row["coupling"].values())
        print(f"{row['frequency'] / 1e9:7.4f}  {row['decay_rate'] / 1e9:12.4f}  {couplings}")


def _load(model: Path, conventional: bool) -> "dd.Model":
    return dd.conventional_model(dd.load_model(model)) if conventional else dd.load_model(model)


def _start(text: str | None) -> dict[str, Any]:
    if text is None:
        return {}
    if text.strip().lower() == "rest":
        return {"start": "rest"}
    return {"start": numbers_in(text, "--start", "20e-9,0", or_more=True)}


def predict(
    model: ModelFile,
    drive: Annotated[Path, typer.Option(help="CSV with t (s) and any inputs, such as J (A/m2) or Bx (T).")],
    output: Output,
    start: Annotated[
        str | None,
        typer.Option(metavar="X,Y|rest", help="The coordinates in SI units, or rest; by default 0.03 R along x."),
    ] = None,
    polarity: Polarity = None,
    chirality: Chirality = None,
    oersted: Oersted = None,
    conventional: Conventional = False,
    temperature: Annotated[float | None, typer.Option(help="In K, for thermal noise.")] = None,
    seed: Annotated[int, typer.Option(help="Of the noise.")] = 0,
    reversal: Reversal = False,
    other: Annotated[
        Path | None, typer.Option(help="With --reversal, the other polarity's model, if it has its own.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Predict the texture's track, with a row for each of the drive's. Unset options are the training run's.

    Example: ddtea predict paper --drive drive.csv --start=20e-9,0 --polarity=-1 -o track.csv
    """
    from ..io.laboratory.tracks import prediction_columns, write_columns
    from ..studies.validation import warn_if_only_damped

    require_output(output, "track", overwrite, model, drive)
    loaded = _load(model, conventional)
    waveform, times = dd.load_drive(drive, loaded.device)
    options = _start(start)
    options.update(polarity=polarity, chirality=chirality, oersted=oersted, temperature=temperature, seed=seed)
    path = dd.predict(loaded, waveform, times, reversal=dd.load_model(other) if other else reversal, **options)
    if not path.valid.any():
        raise DDTEAError(
            "The texture is at the edge of the valid range from the first row on. Start nearer its equilibrium."
        )
    warn_if_only_damped(loaded, waveform, times, int(path.polarity))
    write_columns(output, prediction_columns(loaded, waveform, path), overwrite=overwrite)
    print(f"{output}: {len(times)} rows")
    if path.status != dd.Status.OK:
        ending = (
            f"The {'core' if loaded.texture == dd.Vortex() else loaded.texture.name} left the valid range"
            if path.status == dd.Status.LEFT_RANGE
            else "The solver stopped"
        )
        ending = "The core was expelled" if path.status == dd.Status.EXPELLED else ending
        print(f"{ending} at {path.end_time:.4g} s, and later rows hold nan.")


def _reference(path: Path, model: "dd.Model", drive: Path | None = None) -> "dd.Run | dd.Track":
    from ..io.describe import kind_of

    if kind_of(path) != "run":
        return dd.load_track(path, model.device, drive=dd.load_drive(drive, model.device)[0] if drive else None)
    if drive:
        raise dd.DDTEAError(f"{path} is a run, which has its own drive. Leave --drive out.")
    return dd.load_run(path)


def validate(
    model: ModelFile,
    reference: Annotated[Path, typer.Argument(help="A run, or a track in CSV.")],
    drive: Annotated[Path | None, typer.Option(help="A drive file, for a track that has no current.")] = None,
    polarity: Polarity = None,
    chirality: Chirality = None,
    oersted: Oersted = None,
    conventional: Conventional = False,
    as_json: AsJson = False,
) -> None:
    """Score a model against micromagnetics that it has not seen.

    Example: ddtea validate model.json track.csv --polarity=-1 --chirality=-1
    """
    loaded = _load(model, conventional)
    result = dd.validate(
        loaded, _reference(reference, loaded, drive), polarity=polarity, chirality=chirality, oersted=oersted
    )
    if as_json:
        show(
            {
                "error_s": result.error_s,
                "error_f": result.error_f,
                "status": result.status.name.lower(),
                "end_time": result.end_time,
                "errors": result.errors,
                "relative_error": result.relative_error,
                "verdict": result.verdict,
                "outside_tangents": result.outside_tangents,
            },
            True,
        )
    else:
        print(f"Errors: {result}.")


def report(
    model: ModelFile,
    output: Output,
    reference: Annotated[
        list[Path] | None, typer.Option(help="A run or a track to validate on; may be repeated.")
    ] = None,
    polarity: Polarity = None,
    chirality: Chirality = None,
    oersted: Oersted = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a self-contained HTML page about a model.

    Example: ddtea report model.json --reference validation.h5 -o report.html
    """
    from ..studies.validation import validate_with_conventional

    require_output(output, "report", overwrite, model, *(reference or ()))
    loaded = dd.load_model(model)
    validations = {}
    for path in reference or ():
        data = _reference(path, loaded)
        name = str(path) if path.name in validations else path.name
        validations[name] = validate_with_conventional(loaded, data, polarity, chirality, oersted)
    dd.plot.write_report(
        loaded, output, validations=validations, title=f"Thiele model: {model.stem}", overwrite=overwrite
    )
    print(output)
