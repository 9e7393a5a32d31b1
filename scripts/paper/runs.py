"""The long simulations. Each is skipped if it exists, and resumed if it was cut short."""

from pathlib import Path
from typing import Any

import ddtea_jax as dd

COARSE = dd.Device.permalloy_disc()
PAPER = dd.Device.permalloy_disc(cells=(100, 100, 2))


def validation(duration: float) -> dict[str, Any]:
    """The composite drive around 6e10 A/m², at the opposite polarity to the training runs."""
    drive = dd.composite_drive(duration=duration)
    return {"drive": drive, "duration": duration, "polarity": -1, "s0": 0.35, "snapshot_spacing": None}


RUNS: dict[str, dict[str, Any]] = {
    "sweep_50": {"device": COARSE},
    "ramp_50": {"device": COARSE, "drive": "ramp"},
    "sweep_100": {"device": PAPER},
    "validation_100": {"device": PAPER, **validation(400e-9)},
    "oersted_sweep_minus": {"device": COARSE.replace(oersted=True), "chirality": -1},
    "oersted_sweep_plus": {"device": COARSE.replace(oersted=True), "chirality": 1},
}


def ensure_run(folder: Path, name: str, backend: str = "jax", **settings: Any) -> dd.Run:
    path = folder / f"{name}.h5"
    if not path.exists() or dd.load_run(path).status == "unfinished":
        print(f"Simulating {name}", flush=True)
        dd.simulate(**(settings or RUNS[name]), backend=backend, path=path, resume=True)
    return dd.load_run(path)


def ensure_model(folder: Path, name: str, runs: list[str], backend: str = "jax", **options: Any) -> dd.Model:
    path = folder / f"{name}.json"
    if not path.exists():
        training = [ensure_run(folder, run, backend) for run in runs]
        print(f"Extracting {name}", flush=True)
        dd.save_model(dd.extract(training, **options), path)
    return dd.load_model(path)
