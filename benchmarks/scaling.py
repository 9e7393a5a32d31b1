"""How the costs grow, and what gradients and start-up cost. Each figure is a ratio within one run."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ddtea_jax as dd
from ddtea_jax.micromagnetics.initial import two_vortex_ansatz
from ddtea_jax.micromagnetics.jax_backend import JaxBackend

from . import extraction
from .dynamics import MODEL, SINE, TIMES, sine_drives
from .harness import best_time, timed


def solver_seconds(cells: tuple[int, int, int], radius: float = 100e-9, samples: int = 5) -> float:
    """For one simulated nanosecond."""
    device = dd.Device.permalloy_disc(cells=cells, radius=radius)
    solver = JaxBackend(device, device.grid, dd.Drive(-8e10), {"m": two_vortex_ansatz(device, device.grid, 0.2, 1, 1)})
    return best_time(lambda: solver.advance(0, samples)) * 100 / samples


def growth() -> dict[str, Any]:
    def snapshots(count: int) -> float:
        run = extraction.spiral_run(count)
        return best_time(lambda: extraction.ours(run), 1)

    def batch(count: int) -> float:
        drive = dd.Sine(*(sine_drives(count) * [1e10, 1e10, 1e9]).T)
        return best_time(lambda: dd.predict(MODEL, drive, np.linspace(0, 1e-6, 51), s0=0.2, step=5e-9))

    def duration(factor: int) -> float:
        return best_time(lambda: dd.predict(MODEL, SINE, np.linspace(0, factor * 5e-6, factor * 5000), s0=0.2), 20)

    one = duration(1)
    return {
        "extraction time, 5000 snapshots over 500": snapshots(5000) / snapshots(500),
        "solver time, 25,600 cells over 2500": solver_seconds((160, 160, 1), 320e-9)
        / solver_seconds((50, 50, 1), samples=50),
        "ensemble time, 100,000 drives over 10,000": batch(100_000) / batch(10_000),
        "trajectory time, 50 µs over 5": duration(10) / one,
        "speed-up of predict over the solver on the paper's mesh": solver_seconds((100, 100, 2)) * 5000 / one,
    }


def gradients() -> dict[str, Any]:
    currents = np.random.default_rng(0).uniform(-9e10, -6e10, 100_000)
    batch, few = dd.Sine(*(sine_drives(2000) * [1e10, 1e10, 1e9]).T), np.linspace(0, 1e-6, 51)
    losses = {
        "trajectory": (lambda model, drive: dd.predict(model, drive, TIMES, s0=0.2).s.mean(), SINE),
        "ensemble": (lambda model, drive: dd.predict(model, drive, few, s0=0.2, step=5e-9).s.mean(), batch),
        "reservoir": (lambda model, j: dd.predict_sampled(model, j, 2e-9, s0=0.2).s.mean(), currents),
        "steady states": (lambda model, j: model.steady_state(j).frequency.mean(), np.linspace(-6.5e10, -8.5e10, 1000)),
    }

    def seconds(function: Any, *arguments: Any) -> float:
        compiled, arguments = jax.jit(function), jax.device_put(arguments)
        return best_time(lambda: compiled(*arguments), 10)

    return {
        f"gradient for the model and the drive over a forward solve, {name}": seconds(
            jax.grad(loss, (0, 1)), MODEL, drive
        )
        / seconds(loss, MODEL, drive)
        for name, (loss, drive) in losses.items()
    }


def startup() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "drive.csv").write_text("t (ns),J (MA/cm2)\n0,-7\n100,-8\n200,-7\n")
        environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"} | {
            "XDG_CACHE_HOME": folder
        }

        def seconds(*arguments: str) -> float:
            command = [sys.executable, "-m", "ddtea_jax", *arguments]
            return timed(
                lambda: subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True).returncode
            )[0]

        predict = ("predict", "paper", "--drive", "drive.csv", "-o", "track.csv")
        return {
            "seconds for --help": seconds("--help"),
            "first predict": seconds(*predict),
            "second predict": seconds(*predict),
        }
