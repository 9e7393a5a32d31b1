"""Constrained minima: the least energy at fixed coordinates, for any texture in any dot."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..devices.device import Device
from ..devices.grid import Grid
from ..devices.layout import Flat, normalized
from ..textures.texture import Signs, Texture, first_guess
from .constrained import Fields, Functional, energy_and_momentum, minimize, tangents_at
from .run import coordinates_in

Point = Float[np.ndarray, " n"]

STEPS_FROM_A_GUESS, STEPS_FROM_NEARBY = 300, 30  # the most of Newton's method
# The largest tilt of Newton's last step, in rad. It converges quadratically, so the state's error is far smaller.
ROUGH, FINE, EXACT = 2e-2, 1e-3, 1e-5
_TOLERANCE, _TOLERANCE_IN_FLOAT64 = 1e-3, 1e-4  # of the linear solves for the tangents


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
        torque: the largest that is left, in μ0 Ms.
        tangents: ∂m/∂q, if they were asked for.
    """

    q: Point
    m: Flat
    measured: Point
    energy: float
    momentum: float
    torque: float
    tangents: Fields | None = None


@jax.jit
def _located(functional: Functional, grid: Grid, m: Flat) -> dict[str, Array]:
    return functional.texture.locate(m, functional.device, functional.layout, grid)


class ConstrainedSolver:
    """Finds the states of one texture in one device. It needs x64.

    By default the solves are in float32. An energy's error is of second order in the state's, so only that is always
    summed in float64.
    """

    def __init__(
        self, device: Device, texture: Texture, signs: Signs, grid: Grid | None = None, dtype: DTypeLike = jnp.float32
    ) -> None:
        self.device = device
        self.texture = texture
        self.signs = signs
        self.grid = grid or device.grid
        self.functional = Functional(device, self.grid, texture, dtype)
        self.layout = self.functional.layout
        self.is_exact = np.dtype(dtype) == np.float64
        self.evaluations = 0

    @functools.cached_property
    def exact(self) -> Functional:
        """In float64."""
        return self.functional if self.is_exact else Functional(self.device, self.grid, self.texture, jnp.float64)

    @property
    def initial_point(self) -> Point:
        return np.asarray(self.texture.home(self.device, self.signs), float)

    def guess(self, q: Point) -> Flat:
        return first_guess(self.texture, self.device, self.layout, q, self.signs)

    def measured(self, m: Flat) -> Point | None:
        """The coordinates, or None if m is not this texture with these signs."""
        columns = _located(self.functional if m.dtype == jnp.float32 else self.exact, self.grid, m)
        table = {name: np.array([value], float) for name, value in columns.items()}
        has_these_signs = all(table[name] == self.signs[name] for name in self.texture.signs)
        (q,) = coordinates_in(table, self.texture, self.device)
        return q if has_these_signs and np.isfinite(q).all() else None

    def minimum(
        self, q: Point, m: Flat, omega: float = 0.0, *, accuracy: float = ROUGH, steps: int = STEPS_FROM_A_GUESS
    ) -> ConstrainedState | None:
        """From `m`, in the frame that turns at `omega`. None if the texture is lost, or has no minimum there."""
        found = minimize(self.functional, m, q, omega, accuracy, steps)
        self.evaluations += found.evaluations
        measured = self.measured(found.m) if found.converged else None
        if measured is None:
            return None
        energy, momentum = energy_and_momentum(self.exact, found.m)
        return ConstrainedState(q, found.m, measured, float(energy), float(momentum), found.torque)

    def with_tangents(
        self, q: Point, m: Flat, rotation: Rotation = AT_REST, *, accuracy: float = FINE, steps: int = STEPS_FROM_NEARBY
    ) -> ConstrainedState | None:
        """A finer minimum, which is also tested for stability."""
        state = self.minimum(q, m, rotation.omega, accuracy=accuracy, steps=steps)
        if state is None:
            return None
        tolerance = _TOLERANCE_IN_FLOAT64 if self.is_exact else _TOLERANCE
        found = tangents_at(self.functional, state.m, q, rotation.omega, _slope(rotation, q), tolerance, test=True)
        self.evaluations += found.evaluations
        return state._replace(tangents=found.dm_dq, torque=found.torque) if found.converged else None

    def displaced(self, state: ConstrainedState, move: Point, rotation: Rotation) -> tuple[Flat, Fields]:
        """m and its tangents a small `move` from a stable state, which needs no tests. NaN if a solve fails."""
        q = state.q + move
        change = np.tensordot(move, np.asarray(state.tangents), 1).astype(state.m.dtype)
        found = minimize(self.functional, normalized(state.m + change), q, rotation.omega, ROUGH, STEPS_FROM_NEARBY)
        tangents = tangents_at(self.functional, found.m, q, rotation.omega, _slope(rotation, q), _TOLERANCE, test=False)
        self.evaluations += found.evaluations + tangents.evaluations
        return found.m if found.converged and tangents.converged else np.nan * found.m, tangents.dm_dq


def _slope(rotation: Rotation, q: Point) -> Point:
    return np.zeros(len(q)) if rotation.domega_dq is None else rotation.domega_dq
