"""A derived model against the micromagnetic solver, for a moment, from a few of the states that it was made from.

No static check sees coordinates that describe the states but not their motion. A short run does.
"""

import copy
import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...bases.regions import Points
from ...devices.device import Device
from ...devices.grid import Magnetization
from ...devices.layout import Flat, Layout
from ...drives.drive import Drive
from ...micromagnetics.backend import SAMPLE_INTERVAL
from ...micromagnetics.jax_backend import JaxBackend
from ...micromagnetics.minima import ConstrainedSolver
from ...micromagnetics.resting import GOOD_TURN, coarse_mesh
from ...support.arrays import Floats, Scalar
from ...support.compilation import jit_unoptimised
from ...support.constants import TIME_UNIT
from ...support.errors import warn
from ...support.numerics import rk4
from ...support.small import as_array
from ...support.threads import on_all_cores
from ...textures.catalogue import why_untrackable
from ...textures.texture import widths
from ...thiele.model import Model, equation_of, prepared
from ..projection.samples import spread_out

_TRIALS = 4
_OUTERMOST = 0.75  # of the way to the boundary: the furthest that a trial starts
_DISTANCE = 3.0  # in widths of the texture: a trial ends once the model has moved so far
_SAMPLES = 100  # or else after 1 ns
_BLOCK = 10  # samples that the solver takes at once
_FEWEST_STEPS = 10  # of the model in each sample. There are more if a step would turn it by over half a radian
_DOUBTFUL = 0.2  # the error above which it warns; right models have a few per cent

Path = Float[np.ndarray, "samples n"]


@jit_unoptimised
def _by_the_model(model: Model, start: Floats) -> tuple[Array, Array]:
    """The coordinates after each of the solver's samples, and their `squared_distance`."""
    equation, interval = equation_of(model).ready_for([]), SAMPLE_INTERVAL / TIME_UNIT
    steps = jnp.maximum(_FEWEST_STEPS, jnp.ceil(2 * equation.free_rates.omega * interval)).astype(int)

    def velocity(_: Scalar, q: Array) -> Array:
        return as_array(equation.velocity(list(q), {}))

    def sample(q: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        q = jax.lax.fori_loop(0, steps, lambda _, q: rk4(velocity, q, interval / steps, unrolled=False), q)
        return q, (q, equation.basis.squared_distance(list(q)))

    return jax.lax.scan(sample, jnp.asarray(start), length=_SAMPLES)[1]


@jax.jit
def _squared_distances(model: Model, q: Array) -> Array:
    return jax.vmap(lambda point: equation_of(model).basis.squared_distance(list(point)))(q)


def _empty_dot(device: Device) -> JaxBackend:
    return JaxBackend(device, device.grid, Drive(), {"m": np.zeros((3, *device.grid.mask.shape))})


def compile_the_solver(device: Device) -> None:
    _empty_dot(device).advance(0, _BLOCK)


def _by_the_solver(backend: JaxBackend, m: Flat, samples: int) -> list[Magnetization]:
    backend = copy.copy(backend)
    backend.restart(m)
    blocks = [np.asarray(backend.advance(first, _BLOCK).m) for first in range(0, samples, _BLOCK)]
    return list(np.concatenate(blocks)[:samples])


def _coordinates(solver: ConstrainedSolver, frames: list[Magnetization]) -> Path:
    """NaN where the texture is lost."""
    path = np.full((len(frames), len(solver.texture.coordinates)), np.nan)
    states = [solver.layout.flatten(frame).astype(np.float32) for frame in frames]
    for row, q in enumerate(solver.located(states)):
        if q is not None and not why_untrackable(solver.texture, np.asarray(frames[row]), solver.grid):
            path[row] = q
    return path


def solver_error(model: Model, solver: ConstrainedSolver, q: Points, states: Sequence[Flat]) -> float:
    """The RMS distance between the two free motions, over the solver's RMS distance from where they start.

    The `states` have the coordinates q. Distances count in widths of the texture.
    """
    device, texture = model.device, model.texture
    width = widths(texture, device, solver.layout)
    model = prepared(model)

    def distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.linalg.norm(texture.wrapped(a - b) / width, axis=1)

    def predicted_from(start: np.ndarray) -> Path:
        path, squared_distances = map(np.asarray, _by_the_model(model, start))
        travelled = np.cumsum(distance(path, np.vstack([start, path[:-1]])))
        is_going = np.logical_and.accumulate((squared_distances <= 1) & (travelled < _DISTANCE))
        return path[: max(is_going.sum(), 1)]

    inner = np.flatnonzero(np.asarray(_squared_distances(model, q)) <= _OUTERMOST**2)
    _, *outer = inner[spread_out(q[inner] / np.ptp(q, axis=0), _TRIALS + 1)]  # the first is in the middle
    predictions = {number: predicted_from(q[number]) for number in outer}
    backend = _empty_dot(device)
    runs = on_all_cores(lambda number: _by_the_solver(backend, states[number], len(predictions[number])), outer)

    misses, motions = [], []
    for (number, predicted), frames in zip(predictions.items(), runs, strict=True):
        simulated = _coordinates(solver, frames)
        # A texture that the solver has lost is as far from the model's as it can be.
        misses.append(np.mean(np.nan_to_num(distance(simulated, predicted), nan=_DISTANCE) ** 2))
        motions.append(np.mean(np.nan_to_num(distance(simulated, q[number]), nan=_DISTANCE) ** 2))
    return float(np.sqrt(np.sum(misses) / np.sum(motions)))


def _likely_cause(model: Model, m: Flat) -> str:
    """A mesh that resolves the state m may still pin it, and where the forces are weak that decides the motion."""
    device, name = model.device, model.texture.name
    layout = Layout.of(device, device.grid)
    coordinates = (
        f"coordinates may not describe how this {name} moves. Constrain them where the {name} is, so that this "
        "does not bend the rest of the dot, or choose others."
    )
    if unresolved := coarse_mesh(device, m, layout):
        return unresolved
    if pinning := coarse_mesh(device, m, layout, GOOD_TURN):
        return f"The model leaves out how the cells pin the {name}. {pinning} If that does not help, its {coordinates}"
    return f"Its {coordinates}"


def tried_against_the_solver(model: Model, solver: ConstrainedSolver, q: Points, states: Sequence[Flat]) -> Model:
    """With the check "solver_error", and a warning if that is large."""
    error = solver_error(model, solver, q, states)
    if not error <= _DOUBTFUL:
        warn(
            f"The model parts from the micromagnetic solver by {error:.0%} of the motion within 1 ns, so do not trust "
            f"it. {_likely_cause(model, states[0])}"
        )
    checks = model.evidence.checks | {"solver_error": error}
    return dataclasses.replace(model, evidence=dataclasses.replace(model.evidence, checks=checks))
