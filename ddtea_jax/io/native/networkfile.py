"""A network's TOML file, its drive and its track."""

from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import ArrayLike

from ...circuits.network import Circuit, Network
from ...circuits.prediction import NetworkTrajectory
from ...drives.drive import Drive, drive_of, tabulated_drive, waveforms_of
from ...drives.inputs import INPUTS
from ...drives.waveforms import Table
from ...support.errors import DDTEAError, require, require_choice
from ...thiele.model import Model
from ..files import Document, PathLike
from ..laboratory.sheets import read_columns
from ..text import read_text
from .config import parse_toml
from .modelfile import SHIPPED, load_model

_KEYS = {
    "oscillator": ("model", "position", "polarity", "chirality", "start"),
    "circuit": ("connection", "load", "gain", "delay"),
}


class NetworkConfig(NamedTuple):
    """`predict_network(config.network, drive, times, **config.start)` runs it."""

    network: Network
    start: dict[str, np.ndarray]


def _entries(section: str, table: object) -> Document:
    if not isinstance(table, dict):
        raise DDTEAError("Write [[oscillator]] with two brackets for each dot, and [circuit] with one.")
    entries = {key.lower(): value for key, value in table.items()}
    if len(entries) < len(table):
        raise DDTEAError(f"a key is given twice under [{section}]. Remove one.")
    for key in entries:
        require_choice(f"key of [{section}]", key, _KEYS[section])
    if _KEYS[section][0] not in entries:
        raise DDTEAError(f"each [{section}] needs a {_KEYS[section][0]}.")
    return entries


def _start(dot: Document, model: Model) -> complex:
    """In radii."""
    radius = model.device.radius
    furthest = model.s_max * radius
    start = dot.get("start", [0.03 * radius, 0])
    require(
        "start",
        start,
        f"[x, y] in metres, within {furthest:.3g}",
        lambda r: r.shape == (2,) and bool(np.hypot(*r) <= furthest),
    )
    return complex(*start) / radius


def load_network(path: PathLike) -> NetworkConfig:
    """Read a network and its cores' starts. The models' paths count from the file's own folder."""
    text, models = read_text(path), dict[str, Model]()
    try:
        document: Document = {}
        for title, part in parse_toml(text).items():
            require_choice("section", title.lower(), _KEYS.keys() - document.keys())
            document[title.lower()] = part
        tables = document.get("oscillator", [])
        dots = [_entries("oscillator", table) for table in (tables if isinstance(tables, list) else [None])]
        for name in {str(dot["model"]) for dot in dots}:
            file = Path(path).parent / name
            models[name] = load_model(name if name in SHIPPED and not file.exists() else file)
        of_the_dots = [models[str(dot["model"])] for dot in dots]
        placed = [dot["position"] for dot in dots if "position" in dot]
        if placed and len(placed) < len(dots):
            raise DDTEAError("give every oscillator a position, or none for no stray fields.")
        circuit = None
        if "circuit" in document:
            entries = _entries("circuit", document["circuit"])
            entries["connection"] = str(entries["connection"]).lower()
            circuit = Circuit(**entries)
        signs: Document = {
            name: [dot.get(name, getattr(model, name)) for dot, model in zip(dots, of_the_dots, strict=True)]
            for name in ("polarity", "chirality")
        }
        network = Network(of_the_dots, cast(ArrayLike, placed) if placed else None, circuit=circuit, **signs)
        starts = [_start(dot, model) for dot, model in zip(dots, of_the_dots, strict=True)]
    except DDTEAError as error:
        raise DDTEAError(f"{path}: {error}") from None
    return NetworkConfig(network, {"s0": np.abs(starts), "phi0": np.angle(starts)})


def load_network_drive(path: PathLike, areas: np.ndarray) -> tuple[Drive, np.ndarray]:
    """The columns J1, J2 and so on as one drive with the dots along its batch, and the rows' times."""
    names = tuple(f"J{number}" for number in range(1, len(areas) + 1))
    columns = read_columns(path, dict(zip(names, areas, strict=True)), ("t", *names), INPUTS.keys() - {"J"})
    shared = waveforms_of(tabulated_drive(t := columns["t"], columns))
    return drive_of(shared | {"J": Table(t, np.array([columns[name] for name in names]))}), t


def network_columns(path: NetworkTrajectory, drive: Drive) -> dict[str, np.ndarray]:
    """A predicted track. Rows after the network has stopped hold NaN."""
    currents = cast(Table, drive.current)
    columns = {"t (s)": np.asarray(path.t)}
    columns |= {f"J{number} (A/m2)": np.asarray(values) for number, values in enumerate(currents.values, 1)}
    for number, pair in enumerate(np.where(path.valid[:, None], np.stack([path.x, path.y], axis=1), np.nan), 1):
        columns |= {f"x{number} (m)": pair[0], f"y{number} (m)": pair[1]}
    return columns | ({} if path.voltage is None else {"V (V)": np.asarray(path.voltage)})
