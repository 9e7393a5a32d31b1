"""Held states: the least energy at fixed coordinates, for any texture in any dot."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..devices.device import Device, patterns_of
from ..devices.grid import Grid
from ..devices.layout import Flat, Layout, largest_turn, normalized
from ..support.compiling import quick_jit
from ..support.errors import DDTEAError
from ..textures.texture import Signs, Texture, first_guess
from .constrained import ConstrainedState, Functional, solve_constrained, tilted, totals
from .energy import energy_unit
from .hessian import Solved, hessian, preconditioner, solve_without
from .run import coordinates_in

_MOST_STEPS = 300  # from a first guess
_LARGEST_TURN = 0.9  # rad between neighbouring cells, beyond which a mesh spoils a texture
GOOD_TURN = 0.45  # and below which it hardly pins one


@quick_jit
def _located(frame: Functional, grid: Grid, m: Flat) -> dict[str, Array]:
    return frame.texture.locate(m, frame.device, frame.energy.layout, grid)


@quick_jit
def _free_step(frame: Functional, m: Flat) -> Solved:
    """Newton's, with nothing held."""
    field, curvature = hessian(frame.energy.field, m)
    return solve_without([], m, curvature, preconditioner(frame.energy, frame.aspect), field, 0.01)


class ConstrainedSolver:
    """Finds the states of one texture in one device. It needs x64.

    The solves are in float32. An energy's error is of second order in the state's, so only that is summed in float64.
    """

    def __init__(self, device: Device, texture: Texture, signs: Signs, grid: Grid | None = None) -> None:
        self.device, self.texture, self.signs, self.grid = device, texture, signs, grid or device.grid
        self.frame, self.exact = (Functional(device, self.grid, texture, dtype) for dtype in (jnp.float32, jnp.float64))
        self.layout, self.evaluations = self.frame.energy.layout, 0

    def guess(self, q: np.ndarray) -> Flat:
        return first_guess(self.texture, self.device, self.layout, q, self.signs)

    def measured(self, m: Flat) -> np.ndarray | None:
        """The coordinates, or None if m is not this texture with these signs."""
        found = {
            name: np.array([value], float)
            for name, value in _located(self.frame if m.dtype == jnp.float32 else self.exact, self.grid, m).items()
        }
        same = all(found[name] == self.signs[name] for name in self.texture.signs)
        q = coordinates_in(found, self.texture, self.device)[0]
        return q if same and np.isfinite(q).all() else None

    def at(
        self, q: np.ndarray, m: Flat, omega: float = 0.0, slope: np.ndarray | None = None, steps: int = _MOST_STEPS
    ) -> ConstrainedState | None:
        """From `m`, in the frame that turns at `omega`, with its energy in J. None if the texture cannot be held there.

        With the `slope` of ω the state is finer, is tested for stability, and has its tangents.
        """
        found = solve_constrained(
            self.frame, m, q, omega, slope, 2e-2 if slope is None else 1e-3, steps=steps, tolerance=1e-3
        )
        self.evaluations += int(found.evaluations)
        if not found.stable or self.measured(found.m) is None:
            return None
        energy, momentum = totals(self.exact, found.m)
        return found._replace(energy=float(energy) * energy_unit(self.device, self.grid), momentum=float(momentum))

    def _first_held_state(self) -> ConstrainedState | None:
        home = self.texture.home(self.device, self.signs)
        return self.at(home, self.guess(home))

    def at_initial_point(self) -> ConstrainedState:
        if (found := self._first_held_state()) is None:
            raise self.refusal("even when held in place it collapses, or turns into another texture")
        return found

    def _relax(self, m: Flat, exactly: bool) -> Flat | None:
        """The state that m relaxes to. None if the texture is lost on the way, or does not settle."""
        frame = self.exact if exactly else self.frame
        if self.texture.gyrates:  # off the centre, which the mesh may make a summit
            moved = self.at(self.texture.home(self.device, self.signs) + 0.2 * self.layout.spacing, m)
            m = m if moved is None else moved.m
        m = normalized(m.astype(frame.weights.dtype))
        for _ in range(_MOST_STEPS):
            tilt, converged, _ = _free_step(frame, m)
            m, largest = tilted(m, tilt)
            if self.measured(m) is None:
                return None
            if converged and largest < (1e-6 if exactly else 2e-3):
                return m
        return None

    def relaxed(self, exactly: bool = False) -> Flat:
        """The resting state, in float64 if it is wanted `exactly`."""
        if (m := self._relax(self.at_initial_point().m, exactly)) is None:
            raise self.refusal("once let go it collapses, leaves the dot, or does not come to rest")
        return m

    def _resting_state(self) -> Flat | None:
        home = self._first_held_state()
        return None if home is None else self._relax(home.m, exactly=False)

    def refusal(self, reason: str) -> DDTEAError:
        """It blames the mesh if m turns too far from cell to cell, or if the texture is stable on a finer one."""
        name, (nx, ny, nz) = self.texture.name, self.device.cells
        if (m := self._resting_state()) is not None:
            cause = coarse_mesh(self.device, m, self.layout) or (
                "It is stable only very near its rest. Give it more room, or move the anisotropy, dmi and bias field "
                "away from where it is lost. `simulate` needs no model."
            )
            return DDTEAError(f"This {name} has no model: {reason}. {cause}")
        unstable = f"This device has no stable {name} of polarity {self.signs['polarity']:+d}: {reason}."
        if patterns_of(self.device):  # which fix the mesh
            return DDTEAError(f"{unstable} Try finer cells, and check its size, anisotropy, dmi and bias field.")
        finer = self.device.replace(cells=(2 * nx, 2 * ny, nz))
        if ConstrainedSolver(finer, self.texture, self.signs)._resting_state() is None:
            return DDTEAError(f"{unstable} Finer cells do not help. Check its size, anisotropy, dmi and bias field.")
        return DDTEAError(
            f"The mesh is too coarse for this {name}: {reason}. On cells half as wide it is stable, so use cells = "
            f"{list(finer.cells)}."
        )


def coarse_mesh(device: Device, m: Flat, layout: Layout, limit: float = _LARGEST_TURN) -> str | None:
    """What to tell the user if m turns by more than the `limit` from one cell to the next."""
    if (turn := largest_turn(m, layout)) <= limit:
        return None
    nx, ny = (math.ceil(count * turn / GOOD_TURN) for count in device.cells[:2])
    return (
        f"The mesh is too coarse: m turns by {math.degrees(turn):.0f}° from one cell to the next. "
        f"Use at least cells = {[nx, ny, device.cells[2]]}."
    )
