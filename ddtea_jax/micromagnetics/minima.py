"""Constrained minima: the least energy at fixed coordinates, for any texture in any dot."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..devices.device import Device
from ..devices.grid import Grid
from ..devices.layout import Flat, normalized
from ..support.many import for_many
from ..textures.texture import Signs, Texture, first_guess
from .constrained import Fields, State, combination, minimize, tangents_at
from .functional import Functional, energy_and_momentum
from .run import coordinates_in

Point = Float[np.ndarray, " n"]

STEPS_FROM_A_GUESS, STEPS_FROM_NEARBY = 300, 30  # the most of Newton's method
# The largest tilt of Newton's last step, in rad. The error that it leaves is a few per cent of that.
ROUGH, FINE, EXACT = 2e-2, 1e-3, 1e-5
# Of the linear solves for the tangents. At 1e-3 it shifts an orbit by 0.05 %, and float32 may not reach 1e-5.
_TOLERANCE, _TOLERANCE_IN_FLOAT64 = 1e-4, 1e-5


class Rotation(NamedTuple):
    """The frame's frequency at a point, and its gradient, which is None if it is zero."""

    omega: float = 0.0
    domega_dq: Point | None = None


AT_REST = Rotation()


class ConstrainedState(NamedTuple):
    """A minimum of E + ω L.

    Attributes:
        q: the value of the constraints.
        measured: the coordinates that the texture's `measure` gives. They differ from q if its `offset` does.
        energy, momentum: E in units of `energy_unit`, and L.
        tangents, torque: ∂m/∂q, and the largest torque that is left in μ0 Ms, if they were asked for.
    """

    q: Point
    m: Flat
    measured: Point
    energy: float
    momentum: float
    tangents: Fields | None = None
    torque: float = np.nan


class FirstGuess(NamedTuple):
    """Where a state is wanted, and a first guess of it."""

    q: Point
    m: Flat
    rotation: Rotation = AT_REST

    def with_m(self, m: Flat) -> State:
        return State.of(m, self.q, *self.rotation)


@jax.jit
def _located(shared: tuple[Functional, Grid], m: Flat) -> dict[str, Array]:
    functional, grid = shared
    return functional.texture.locate(m, functional.device, functional.layout, grid)


class ConstrainedSolver:
    """Finds the states of one texture in one device, several at a time. They lie on the host. It needs x64.

    By default the solves are in float32. E is nearly stationary there, so the state's rounding hardly changes it, and
    only its sum needs float64.
    """

    def __init__(
        self, device: Device, texture: Texture, signs: Signs, grid: Grid | None = None, dtype: DTypeLike = jnp.float32
    ) -> None:
        self.device = device
        self.texture = texture
        self.signs = signs
        self.grid = grid or device.grid
        self.functional = Functional(device, self.grid, texture, dtype)
        self.layout = jax.device_get(self.functional.layout)
        self.is_exact = np.dtype(dtype) == np.float64
        self.tolerance = _TOLERANCE_IN_FLOAT64 if self.is_exact else _TOLERANCE
        self.evaluations = 0

    @functools.cached_property
    def exact(self) -> Functional:
        """In float64."""
        return self.functional if self.is_exact else Functional(self.device, self.grid, self.texture, jnp.float64)

    @property
    def initial_point(self) -> Point:
        return np.asarray(self.texture.home(self.device, self.signs), float)

    def guess(self, q: Point) -> Flat:
        return first_guess(self.texture, self.device, self.functional.layout, q, self.signs)

    def located(self, states: Sequence[Flat]) -> list[Point | None]:
        """The coordinates of each m, or None if it is not this texture with these signs."""
        is_single = all(m.dtype == jnp.float32 for m in states)
        found: list[Point | None] = []
        for columns in for_many(_located, (self.functional if is_single else self.exact, self.grid), states):
            table = {name: np.array([value], float) for name, value in columns.items()}
            has_these_signs = all(table[name] == self.signs[name] for name in self.texture.signs)
            (q,) = coordinates_in(table, self.texture, self.device)
            found.append(q if has_these_signs and np.isfinite(q).all() else None)
        return found

    def measured(self, m: Flat) -> Point | None:
        return self.located([m])[0]

    def minima(
        self, starts: Sequence[FirstGuess], *, accuracy: float = ROUGH, steps: int = STEPS_FROM_A_GUESS
    ) -> list[ConstrainedState | None]:
        """None where the texture is lost, or has no minimum."""
        found = minimize(self.functional, [start.with_m(start.m) for start in starts], accuracy, steps)
        self.evaluations += sum(one.evaluations for one in found)
        states = [one.m for one in found]
        energies = for_many(energy_and_momentum, self.exact, states)
        return [
            ConstrainedState(start.q, one.m, measured, float(energy), float(momentum))
            if one.converged and measured is not None
            else None
            for start, one, measured, (energy, momentum) in zip(
                starts, found, self.located(states), energies, strict=True
            )
        ]

    def minimum(self, q: Point, m: Flat, *, accuracy: float = ROUGH) -> ConstrainedState | None:
        """One that is at rest."""
        return self.minima([FirstGuess(q, m)], accuracy=accuracy)[0]

    def with_tangents(
        self, starts: Sequence[FirstGuess], *, accuracy: float = FINE, steps: int = STEPS_FROM_NEARBY
    ) -> list[ConstrainedState | None]:
        """Finer minima, which are also tested for stability."""
        states = self.minima(starts, accuracy=accuracy, steps=steps)
        minima = {k: state for k, state in enumerate(states) if state}
        found = tangents_at(
            self.functional, [starts[k].with_m(one.m) for k, one in minima.items()], self.tolerance, test=True
        )
        for (k, state), tangents in zip(minima.items(), found, strict=True):
            self.evaluations += tangents.evaluations
            states[k] = state._replace(tangents=tangents.dm_dq, torque=tangents.torque) if tangents.converged else None
        return states

    def displaced(
        self, state: ConstrainedState, moves: Sequence[Point], rotation_at: Callable[[Point], Rotation]
    ) -> list[tuple[Flat, Fields]]:
        """m and its tangents after small `moves` from a stable state, which need no tests. NaN if a solve fails."""
        assert state.tangents is not None
        starts = []
        for move in moves:
            m = normalized(state.m + combination(move.astype(state.m.dtype), state.tangents))
            starts.append(State.of(m, state.q + move, *rotation_at(state.q + move)))
        found = minimize(self.functional, starts, ROUGH, STEPS_FROM_NEARBY)
        minima = [start._replace(m=one.m) for start, one in zip(starts, found, strict=True)]
        tangents = tangents_at(self.functional, minima, self.tolerance, test=False)
        self.evaluations += sum(one.evaluations for one in found) + sum(one.evaluations for one in tangents)
        pairs = zip(found, tangents, strict=True)
        return [(one.m if one.converged and slope.converged else np.nan * one.m, slope.dm_dq) for one, slope in pairs]
