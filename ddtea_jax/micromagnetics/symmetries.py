"""The mirrors and quarter turns that take one constrained minimum to another, so that only one need be solved for.

No list says which hold. Each candidate is tried on the texture's first guess, and then on the energy, the angular
momentum, the constraints and the measured coordinates of a random state. The inputs need not have the symmetry.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from ..devices.layout import Flat, Layout, normalized
from ..support.arrays import Floats
from ..support.many import for_many
from ..textures.texture import symmetry_of
from .constrained import Fields, State, largest_of, linearized
from .functional import energy_and_momentum
from .minima import ConstrainedSolver, ConstrainedState, Point

# The trial state lies off every mirror plane: by this share of the first coordinate's half range, and less in the next.
_FIRST_OFFSET, _OFFSET_RATIO = 0.13, 0.6
_NOISE = 0.03  # on each component of m, which leaves the texture whole
_SINGLE, _DOUBLE = 1e-4, 1e-11  # a difference that is rounding, in each precision


class Operation(NamedTuple):
    """m(r) → S m(R⁻¹ r), with S = ±R. It takes the coordinates q to A q + b.

    Attributes:
        sources: for each cell, the one that it takes its value from.
    """

    sources: Int[np.ndarray, "nz cells"]
    spin: Float[np.ndarray, "3 3"]
    matrix: Float[np.ndarray, "n n"]
    offset: Point

    @classmethod
    def identity(cls, layout: Layout, n: int) -> Self:
        return cls(_sources(layout, np.eye(3)), np.eye(3), np.eye(n), np.zeros(n))

    @property
    def sense(self) -> int:
        """−1 if it reverses the precession, and so the free motion."""
        return round(np.linalg.det(self.spin))

    def on_point(self, q: Floats) -> Point:
        return self.matrix @ np.asarray(q) + self.offset

    def on_field(self, x: Flat) -> Flat:
        """Of a vector field, or of a stack of them."""
        return _moved(x, self.sources, self.spin)

    def inverse_on_field(self, x: Flat) -> Flat:
        return _moved(x, np.argsort(self.sources, axis=None).reshape(self.sources.shape), self.spin.T)

    def on_tangents(self, tangents: Fields) -> Fields:
        """∂m′/∂q′ = A S ∂m/∂q, because A is orthogonal."""
        return np.tensordot(self.matrix.astype(tangents.dtype), self.on_field(tangents), 1)

    def on_state(self, state: ConstrainedState, q: Point) -> ConstrainedState:
        """`q` is the image of the state's, but for whole turns."""
        measured = q + self.matrix @ (state.measured - state.q)
        tangents = None if state.tangents is None else self.on_tangents(state.tangents)
        return state._replace(q=q, m=self.on_field(state.m), measured=measured, tangents=tangents)


def _moved(x: Flat, sources: np.ndarray, spin: np.ndarray) -> Flat:
    in_a_row = np.reshape(x, (*x.shape[:-2], -1))
    return (spin.astype(x.dtype) @ np.take(in_a_row, sources.ravel(), axis=-1)).reshape(x.shape)


def _sources(layout: Layout, rotation: np.ndarray) -> np.ndarray:
    """The cell at R⁻¹ r, about the middle of the mesh. The empty cell after each row stays where it is."""
    numbers = np.arange(layout.inside.size).reshape(len(layout.mask), -1)
    cells = np.asarray(layout.unflatten(numbers)).T  # a view of them, along x, y and z
    reversed_axes = tuple(axis for axis in range(3) if rotation[axis].sum() < 0)
    cells[...] = np.flip(cells.transpose(np.abs(rotation).argmax(axis=1)), reversed_axes).copy()
    return numbers


def _rotations(layout: Layout) -> Iterator[np.ndarray]:
    """Proper and improper ones, that take the mesh's box to itself."""
    _, ny, nx = layout.mask.shape
    is_square = nx == ny and np.isclose(*layout.spacing)
    for axes in ([0, 1, 2], [1, 0, 2])[: 1 + is_square]:
        for signs in itertools.product((1, -1), repeat=3):
            yield np.diag(signs) @ np.eye(3)[axes]


def _actions(solver: ConstrainedSolver, rotation: np.ndarray) -> Iterator[tuple[np.ndarray, Point]]:
    """The A and b that are worth a try. A position turns, any other coordinate may flip, and an angle may turn."""
    texture = solver.texture
    size = symmetry_of(texture).position_size
    choices = []
    for coordinate, limits in list(zip(texture.coordinates, texture.limits(solver.device), strict=True))[size:]:
        turns = itertools.product((1, -1), np.pi / 2 * np.arange(4))
        choices.append(list(turns) if coordinate.periodic else [(1, 0), (-1, sum(limits))])
    for choice in itertools.product(*choices):
        signs, offsets = np.reshape(choice, (-1, 2)).T
        matrix = np.diag(np.append(np.ones(size), signs))
        matrix[:size, :size] = rotation[:size, :size]
        yield matrix, np.append(np.zeros(size), offsets)


def _keeps_the_problem(solver: ConstrainedSolver, operation: Operation, m: Flat, q: Point) -> bool:
    pair = [State.of(m, q), State.of(operation.on_field(m), operation.on_point(q))]
    states = [state.m for state in pair]
    before, after = np.array(for_many(energy_and_momentum, solver.exact, states))
    if not np.allclose(before, after, rtol=_DOUBLE, atol=0):
        return False
    measured, of_the_image = solver.located(states)
    if measured is None or of_the_image is None:
        return False
    sizes = [np.sort(np.abs(one.constraints)) for one in for_many(linearized, solver.functional, pair)]
    misses = *solver.texture.wrapped(of_the_image - operation.on_point(measured)), *np.subtract(*sizes)
    return bool(np.abs(misses).max() < _SINGLE)


def symmetries_of(solver: ConstrainedSolver) -> list[Operation]:
    """One for each way in which the coordinates can be mapped, and the identity first."""
    layout, ranges = solver.layout, np.ptp(solver.texture.limits(solver.device), axis=1)
    q = solver.initial_point + _FIRST_OFFSET * _OFFSET_RATIO ** np.arange(len(ranges)) * ranges / 2
    guess_at = functools.cache(lambda *q: solver.guess(np.array(q)))
    guess = guess_at(*q)
    noise = np.random.default_rng(0).standard_normal(guess.shape, guess.dtype)
    random_state = normalized(guess + _NOISE * layout.inside * noise)

    found = {tuple(q.round(6)): Operation.identity(layout, len(q))}
    for rotation, sign in itertools.product(_rotations(layout), (1, -1)):
        sources = _sources(layout, rotation)
        image = _moved(guess, sources, sign * rotation)
        for action in _actions(solver, rotation):
            operation = Operation(sources, sign * rotation, *action)
            moved = solver.texture.wrapped(operation.on_point(q)).round(6)
            is_new = not any(np.allclose(solver.texture.wrapped(moved - known), 0, atol=1e-5) for known in found)
            maps_the_guess = is_new and largest_of(image - guess_at(*moved)) < 10 * _SINGLE
            if maps_the_guess and _keeps_the_problem(solver, operation, random_state, q):
                found[tuple(moved)] = operation
    return list(found.values())
