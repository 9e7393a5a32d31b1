"""How the costs grow, and what gradients and start-up cost. Each figure is a ratio within one run."""

import functools
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ddtea_jax as dd
from ddtea_jax.micromagnetics.jax_backend import JaxBackend
from ddtea_jax.textures.vortex import two_vortex_ansatz

from . import extraction
from .dynamics import MODEL, SINE, TIMES, sines
from .harness import DATA, best_time, timed


def solver_seconds(device: dd.Device, samples: int = 5) -> float:
    """For one simulated nanosecond."""
    solver = JaxBackend(device, device.grid, dd.Drive(-8e10), {"m": two_vortex_ansatz(device, device.grid, 0.2, 1, 1)})
    return best_time(lambda: solver.advance(0, samples)) * 100 / samples


def growth() -> dict[str, Any]:
    def snapshots(count: int) -> float:
        run = extraction.spiral_run(count)
        return best_time(lambda: extraction.ours(run), 1)

    def batch(count: int) -> float:
        drive = sines(count)
        return best_time(lambda: dd.predict(MODEL, drive, np.linspace(0, 1e-6, 51), s0=0.2, step=5e-9))

    def duration(factor: int) -> float:
        return best_time(lambda: dd.predict(MODEL, SINE, np.linspace(0, factor * 5e-6, factor * 5000), s0=0.2), 20)

    one, disc = duration(1), dd.Device.permalloy_disc
    return {
        "extraction time, 5000 snapshots over 500": snapshots(5000) / snapshots(500),
        "solver time, 25,600 cells over 2500": solver_seconds(disc(cells=(160, 160, 1), radius=320e-9))
        / solver_seconds(disc(), samples=50),
        "ensemble time, 100,000 drives over 10,000": batch(100_000) / batch(10_000),
        "trajectory time, 50 µs over 5": duration(10) / one,
        "speed-up of predict over the solver on the paper's mesh": solver_seconds(disc(cells=(100, 100, 2)))
        * 5000
        / one,
    }


def gradients() -> dict[str, Any]:
    """With respect to the whole model and the whole drive, on the contests' work and on each other kind of solve."""
    currents = np.random.default_rng(0).uniform(-9e10, -6e10, 1_000_000)
    few = np.linspace(0, 1e-6, 51)

    def in_field(frequency: Any) -> dd.Drive:
        return dd.Drive(-7.5e10, bx=dd.Sine(0, 1e-4, frequency))

    predict = functools.partial(dd.predict, s0=0.2)
    stream = functools.partial(dd.predict_sampled, hold=2e-9, s0=0.2)
    solves = {
        "trajectory": (functools.partial(predict, times=TIMES), SINE),
        "trajectory in fixed steps": (functools.partial(predict, times=TIMES[[0, -1]], step=1e-9), SINE),
        "trajectory in a field": (functools.partial(predict, times=TIMES[:1000]), in_field(470e6)),
        "trajectory with noise": (functools.partial(predict, times=TIMES, temperature=30.0), SINE),
        "ensemble": (functools.partial(predict, times=few, step=5e-9), sines(10_000)),
        "ensemble in adaptive steps": (functools.partial(predict, times=few), sines(200)),
        "ensemble in a field": (
            functools.partial(predict, times=few / 20, step=0.125e-9),
            in_field(np.linspace(460e6, 480e6, 500)),
        ),
        "ensemble with noise": (functools.partial(predict, times=few, step=2e-9, temperature=30.0), sines(1000)),
        "stream": (stream, currents),
        "batch of streams": (stream, currents.reshape(500, -1)),
        "steady states": (dd.Model.steady_state, np.linspace(-6.5e10, -8.5e10, 1000)),
    }

    def cost(solve: Any, drive: Any) -> float:
        def loss(model: dd.Model, drive: Any) -> jax.Array:
            return solve(model, drive).s.mean()

        arguments = jax.device_put((MODEL, drive))
        forward, gradient = (functools.partial(jax.jit(f), *arguments) for f in (loss, jax.grad(loss, (0, 1))))
        times = [(best_time(forward), best_time(gradient)) for _ in range(2)]  # in turns, as in the contests
        best_forward, best_gradient = np.min(times, axis=0)
        return best_gradient / best_forward

    return {f"a gradient in forward solves, {name}": cost(*solve) for name, solve in solves.items()}


def startup() -> dict[str, Any]:
    """In seconds. The second drive file has other values and one more row."""
    with tempfile.TemporaryDirectory() as folder:
        rows = "t (ns),J (MA/cm2)\n0,-7\n100,-8\n200,-7\n"
        Path(folder, "first.csv").write_text(rows)
        Path(folder, "second.csv").write_text(rows + "250,-6\n")
        Path(folder, "measured.csv").write_text("I (mA),f (MHz)\n-6,370\n-7,392\n-8,415\n-9,440\n")
        example = re.findall(r"```python\n(.*?)```", (DATA.parent.parent / "README.md").read_text(), re.DOTALL)[0]

        def seconds(*arguments: str, cache: str = "predict") -> float:
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, cache))}
            command = [sys.executable, *arguments]
            return timed(lambda: subprocess.check_output(command, cwd=folder, env=environment))[0]

        predict = ("-m", "ddtea_jax", "predict", "paper", "-o", "track.csv", "--drive")
        return {
            "--help": seconds("-m", "ddtea_jax", "--help"),
            "first predict": seconds(*predict, "first.csv"),
            "second predict": seconds(*predict, "second.csv"),
            "the README's example": seconds("-c", example, cache="example"),
            "curves": seconds("-m", "ddtea_jax", "curves", "feb_junction", "-o", "curves.csv", cache="curves"),
            "calibrate": seconds(
                "-m", "ddtea_jax", "calibrate", "feb_junction", "measured.csv", "-o", "a.json", cache="fit"
            ),
            "importing JAX and Equinox alone": seconds("-c", "import equinox"),
        }
