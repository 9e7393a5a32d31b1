"""The commands that make, convert and describe data."""

from pathlib import Path
from typing import Annotated, Any

import typer

import ddtea_jax as dd

from .laboratory import Resistance, Tmr, load_junction
from .shared import AsJson, Chirality, Output, Overwrite, Polarity, Reversal, require_output, show, texture_in

DriveFile = Annotated[Path | None, typer.Option(help="A drive file, in place of the configuration's drive.")]


def simulate(
    config: Annotated[
        Path, typer.Argument(help="The device and its drive, in TOML. With no drive, a training sweep is run.")
    ],
    output: Output,
    backend: Annotated[str, typer.Option(help="jax, or mumaxplus on an NVIDIA GPU.")] = "jax",
    initial: Annotated[Path | None, typer.Option(help="An OVF file to start from, as it is.")] = None,
    duration: Annotated[float | None, typer.Option(help="In seconds.")] = None,
    drive: DriveFile = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the output's last checkpoint, if it exists.")
    ] = False,
    checkpoint_interval: Annotated[float, typer.Option(help="Seconds of wall time between checkpoints.")] = 10.0,
    reversal: Reversal = False,
    overwrite: Overwrite = False,
) -> None:
    """Run micromagnetics and record it.

    Example: ddtea simulate device.toml -o run.h5
    """
    require_output(output, None, True, config, initial, drive)
    device, waveform, options = dd.load_config(config)
    if drive:
        waveform, times = dd.load_drive(drive, device)
        options["duration"] = times[-1]
    if duration is not None:
        options["duration"] = duration
    files: dict[str, Any] = {
        "path": output,
        "resume": resume,
        "overwrite": overwrite,
        "checkpoint_interval": checkpoint_interval,
    }
    try:
        run = dd.simulate(
            device, waveform or "sweep", backend=backend, initial=initial, reversal=reversal, **files, **options
        )
    except KeyboardInterrupt:
        typer.echo(f"Interrupted. Run the same command with --resume to go on with {output}.", err=True)
        raise typer.Exit(130) from None
    print(f"{output}: {run}")


def import_folder(
    folder: Annotated[
        Path, typer.Argument(help="The output of mumax3, mumax+, OOMMF or Ubermag, or an archive of it.")
    ],
    config: Annotated[Path, typer.Option(help="The device that was simulated, in TOML.")],
    output: Output,
    drive: DriveFile = None,
    series: Annotated[str | None, typer.Option(help="A pattern of file names, if there are several series.")] = None,
    stage: Annotated[int | None, typer.Option(help="Which stage, from 1, if the clock was set back.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Turn another simulator's output into a run.

    Example: ddtea import sim.out --config device.toml -o run.h5
    """
    require_output(output, None, overwrite, folder, config, drive)
    device, waveform, options = dd.load_config(config)
    if drive:
        waveform, _ = dd.load_drive(drive, device)
    given = None if isinstance(waveform, str) else waveform  # a protocol's name says nothing of another simulator
    known = {key: value for key, value in options.items() if key in ("snapshot_spacing", "temperature", "texture")}
    run = dd.import_run(
        folder, device, drive=given, series=series, stage=stage, path=output, overwrite=overwrite, **known
    )
    print(f"{output}: {run}")


def export(
    run: Annotated[Path, typer.Argument(metavar="FILE", help="A run's HDF5 file, or a model.")],
    output: Output,
    name: Annotated[str, typer.Option(help="Of a model's cell.")] = "stvo",
    resistance: Resistance = None,
    tmr: Tmr = None,
    polarity: Polarity = None,
    chirality: Chirality = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a run's table as a track in CSV, or a model as a cell for SPICE (.cir) or Verilog-A (.va).

    Example: ddtea export run.h5 -o track.csv
    """
    from ..io.describe import kind_of
    from ..io.laboratory.tracks import with_units, write_columns
    from ..io.native.modelfile import locate_model

    if kind_of(locate_model(run)) == "model":
        require_output(output, None, True, run)
        model = load_junction(run, resistance, tmr)
        dd.export_cell(
            model, output, name=name, comment=run.name, polarity=polarity, chirality=chirality, overwrite=overwrite
        )
        print(output)
        return
    require_output(output, "track", overwrite, run)
    loaded = dd.load_run(run)
    write_columns(output, with_units(loaded.table, loaded.texture), overwrite=overwrite)
    print(f"{output}: {len(loaded.t)} rows")


def info(
    file: Annotated[
        Path, typer.Argument(help="A run, a model, an OVF file, a table, a configuration or an output folder.")
    ],
    as_json: AsJson = False,
) -> None:
    """Describe a file, in SI units.

    Example: ddtea info m000123.ovf --json
    """
    from ..io.describe import describe

    show(describe(file), as_json)


def compare_backends(
    config: Annotated[
        Path | None, typer.Option(help="A device in TOML; by default the paper's disc on 4 nm cells.")
    ] = None,
    duration: Annotated[float, typer.Option(help="Of the run with no drive, in seconds.")] = 5e-9,
) -> None:
    """Check mumax+ against the JAX solver, on the device's texture and each input. The exit code is 1 if they disagree.

    Example: ddtea compare-backends --config strip.toml
    """
    from ..studies.backends import LIMITS, compare_backends

    device, _, options = dd.load_config(config) if config else (dd.Device.permalloy_disc(), None, {})
    signs = texture_in(options)
    texture = signs.pop("texture", dd.Vortex())
    gap = compare_backends(device, duration, texture, signs)
    first, second = gap.names
    print(f"Largest differences for a {texture.name}, with their limits:")
    print(f"  {gap.s:.1e} in {first} ({LIMITS['s']:g}), {gap.phase:.1e} rad in {second} ({LIMITS['phase']:g})")
    print(f"  {gap.energy:.1e} of the energy ({LIMITS['energy']:g})")
    for name, error in gap.effects.items():
        verdict = "" if error < LIMITS["effect"] else ": WRONG"
        print(f"  {error:.1e} of the effect of {name} ({LIMITS['effect']:g}){verdict}")
    if not gap.acceptable:
        print("The back ends DISAGREE.")
        raise typer.Exit(1)
    print("The back ends agree.")
