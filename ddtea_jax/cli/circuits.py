"""The command for networks."""

from pathlib import Path
from typing import Annotated

import typer

import ddtea_jax as dd

from .laboratory import FigureFile, figure_beside
from .shared import Output, Overwrite, require_output


def network(
    file: Annotated[Path, typer.Argument(metavar="NETWORK", help="The oscillators and their circuit, in TOML.")],
    drive: Annotated[Path, typer.Option(help="CSV with t (s), J1 (A/m2), J2 (A/m2) and so on.")],
    output: Output,
    figure: FigureFile = None,
    temperature: Annotated[float | None, typer.Option(help="In K, for thermal noise.")] = None,
    seed: Annotated[int, typer.Option(help="Of the noise.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Predict coupled oscillators, with a row for each of the drive's, and draw them.

    Example: ddtea network pair.toml --drive drive.csv -o track.csv
    """
    from ..io.laboratory.tracks import write_columns
    from ..io.native.networkfile import load_network_drive, network_columns

    require_output(output, "network", overwrite, file, drive)
    figure = figure_beside(output, figure, overwrite)
    loaded, start = dd.load_network(file)
    waveform, times = load_network_drive(drive, loaded.areas)
    path = dd.predict_network(
        loaded, waveform, times, s0=start["s0"], phi0=start["phi0"], temperature=temperature, seed=seed
    )
    write_columns(output, network_columns(path, waveform), overwrite=overwrite, kind="network")
    dd.plot.network(path).savefig(figure)
    print(f"{output}: {len(times)} rows\n{figure}")
