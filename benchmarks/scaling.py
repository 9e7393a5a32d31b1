"""How the costs grow, and what gradients cost. Each figure is a ratio within one run."""

import functools
from typing import Any

import jax
import numpy as np

import ddtea_jax as dd
from ddtea_jax.micromagnetics.jax_backend import JaxBackend
from ddtea_jax.textures.vortex import two_vortex_ansatz

from . import extraction
from .dynamics import MODEL, SINE, TIMES, sines
from .harness import best_time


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
