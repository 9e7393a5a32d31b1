"""Plain facts about any file that the package reads."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..compat.paper import COEFFICIENTS
from ..devices.device import Device
from ..devices.grid import Grid, about_its_centroid
from ..drives.inputs import INPUTS
from ..micromagnetics.run import Run, orbit_radius
from ..support.errors import DDTEAError, DDTEAWarning
from ..textures.census import in_words, textures_in
from ..textures.texture import Texture
from ..textures.tracking import CoreStatus, track_core
from ..textures.vortex import Vortex
from ..thiele.changes import turn_averaged
from ..thiele.extent import valid_range
from ..thiele.model import Model
from .files import PathLike, require_file
from .laboratory.sheets import read_columns, read_sheet
from .native.config import load_config
from .native.modelfile import load_model, locate_model
from .native.runfile import HDF5_SIGNATURE, load_run
from .simulators.archives import is_archive, unpacked
from .simulators.folders import find_stages
from .simulators.ovf import Ovf, read_ovf
from .simulators.tables import is_solver_table, read_solver_table
from .text import marked_encoding


def kind_of(path: Path) -> str:
    """By the file's first bytes, and where those say nothing by its name."""
    if path.is_dir() or is_archive(require_file(path)):
        return "folder"
    with open(path, "rb") as file:
        head = file.read(256)
    text = head.decode(marked_encoding(head) or "latin-1", "replace").lstrip().lower()
    suffix = path.suffix.lower()
    matches = {
        "run": head.startswith(HDF5_SIGNATURE) or suffix in (".h5", ".hdf5"),
        "table": is_solver_table(path) or suffix == ".odt",
        "ovf": text.startswith("# oommf") or suffix in (".ovf", ".omf", ".ohf"),
        "model": text.startswith("{") or suffix == ".json",
        "configuration": suffix == ".toml",
    }
    return next((kind for kind, match in matches.items() if match), "csv")


def plain_device(device: Device) -> dict[str, object]:
    """With only the names of what varies from cell to cell."""
    polarizer = "an array" if np.ndim(device.polarizer) > 1 else device.polarizer
    names = {"variations": [name for name, _ in device.variations], "current_profile": bool(device.current_profile)}
    return vars(device) | names | {"polarizer": polarizer, "ranges": dict(device.ranges)}


def _coordinates(texture: Texture) -> dict[str, object]:
    return {"texture": texture.name, "coordinates": {one.name: one.unit for one in texture.coordinates}}


def describe_run(run: Run) -> dict[str, object]:
    radii = orbit_radius(run)
    s = np.empty(0) if radii is None else radii[np.isfinite(radii)]
    return _coordinates(run.texture) | {
        "status": run.status,
        "cells": list(run.grid.cells),
        "rows": len(run.t),
        "time_range": [float(run.t[0]), float(run.t[-1])],
        "snapshots": len(run.snapshots),
        "polarity": run.polarity,
        "chirality": run.chirality,
        "s_range": [float(s.min()), float(s.max())] if len(s) else None,
        "device": plain_device(run.device),
        "provenance": run.provenance,
    }


def _orbits(model: Model) -> dict[str, object]:
    s = [value / 10 for value in range(math.floor(float(turn_averaged(model).s_max) * 10) + 1)]
    table = {name: np.asarray(getattr(model, name)(s)).tolist() for name in COEFFICIENTS}
    with warnings.catch_warnings(action="ignore", category=DDTEAWarning):  # that there is no threshold
        currents = [float(j) if np.isfinite(j) else None for j in model.critical_currents()]
    return {"s_max": float(model.s_max), "critical_currents": currents, "coefficients": {"s": s} | table}


def describe_model(model: Model) -> dict[str, object]:
    at_rest = model.steady_state(0.0)
    return _coordinates(model.texture) | {
        "modes": (len(model.coordinates) - len(model.texture.coordinates)) // 2,
        "ending": model.ending and ("reversal" if model.ending.size_after else "expulsion"),
        "inputs": {name: one.unit for name, one in INPUTS.items() if name in model.expansion.inputs},
        "polarity": model.polarity,
        "chirality": model.chirality,
        "rest": {name: float(value) for name, value in at_rest.centre.items()},
        "frequency_at_rest": float(at_rest.frequency),
        "valid_range": valid_range(model),
        **(_orbits(model) if model.expansion.has_orbits else {}),
        "r_squared": model.evidence.r_squared,
        "checks": model.evidence.checks,
        "device": plain_device(model.device),
        "provenance": model.evidence.provenance,
    }


def _ovf(path: Path, read: Callable[[Path], Ovf] = read_ovf) -> dict[str, object]:
    values, cell_size, time = read(path)
    length = np.linalg.norm(values, axis=0)
    if not (mask := length > 0).any():
        raise DDTEAError(f"{path} has no magnetic cell: every vector is zero.")
    m = values / np.where(mask, length, 1)
    grid = about_its_centroid(mask, cell_size)
    facts = {"cells": list(grid.cells), "cell_size": list(cell_size), "time": time, "magnetic_cells": int(mask.sum())}
    facts |= {"magnitude": float(np.median(length[mask])), "mean_m": m[:, mask].mean(axis=1).tolist()}
    return facts | _textures(m, grid) if min(cell_size[:2]) > 0 else facts


def _textures(m: np.ndarray, grid: Grid) -> dict[str, object]:
    found, core = textures_in(m, grid), track_core(m, grid)
    listed = [{name: value for name, value in one._asdict().items() if value is not None} for one in found]
    facts: dict[str, object] = {"texture": in_words(found), "textures": listed}
    if not core.polarity:
        return facts
    place = {"x": float(core.x), "y": float(core.y), "polarity": int(core.polarity), "chirality": int(core.chirality)}
    is_a_vortex = [one.kind for one in found] == ["vortex"]
    return facts | ({"texture": CoreStatus.FOUND.meaning} if is_a_vortex else {}) | {"core": place}


def _configuration(path: Path) -> dict[str, object]:
    config = load_config(path)
    options = dict(config.options)
    texture = options.pop("texture", Vortex())
    return {"device": plain_device(config.device), "options": options} | _coordinates(texture)


def _table(path: Path) -> dict[str, object]:
    table = read_solver_table(path)
    span = None if table.times is None else [float(table.times[0]), float(table.times[-1])]
    return {"rows": len(table.values), "time_range": span, "columns": table.names, "units": table.units}


def _csv(path: Path) -> dict[str, object]:
    columns = read_columns(path, None, ("t",))
    return {
        "rows": len(columns["t"]),
        "time_range": columns["t"][[0, -1]].tolist(),
        "columns": read_sheet(path, ("t",)).headings,
    }


def _folder(path: Path) -> dict[str, object]:
    with unpacked(path) as place:
        stages = find_stages(place, path)
        return {
            "frames": sum(len(stage.frames) for stage in stages),
            "time_range": [float(stages[i].start + stages[i].times[i]) for i in (0, -1)],
            "table_columns": stages[0].table.names if stages[0].table else None,
            "first_frame": _ovf(stages[0].folder / stages[0].frames[0], stages[0].read),
        }


def describe(path: PathLike) -> dict[str, object]:
    """Numbers are in SI units."""
    path = locate_model(path)
    readers = {
        "run": lambda path: describe_run(load_run(path)),
        "model": lambda path: describe_model(load_model(path)),
        "configuration": _configuration,
        "ovf": _ovf,
        "table": _table,
        "csv": _csv,
        "folder": _folder,
    }
    kind = kind_of(path)
    return {"kind": kind} | readers[kind](path)
