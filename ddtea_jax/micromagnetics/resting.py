"""A texture at rest, and what to tell the user when it has no such state."""

import math

import jax
import numpy as np

from ..devices.device import Device, patterns_of
from ..devices.layout import Flat, Layout, largest_turn, normalized
from ..support.errors import DDTEAError
from ..textures.texture import symmetry_of
from .constrained import largest_of, tilted
from .functional import Functional
from .hessian import LinearSolution, hessian, solve_orthogonal_to
from .minima import STEPS_FROM_A_GUESS, ConstrainedSolver, ConstrainedState

_LARGEST_TURN = 0.9  # rad between neighbouring cells, beyond which a mesh spoils a texture
GOOD_TURN = 0.45  # and below which it hardly pins one
_OFF_CENTRE = 0.2  # cells, from which a position is let go, because the mesh may make the centre a maximum
_NEWTON_TOLERANCE = 0.01  # of each step's linear solve
_AT_REST, _EXACTLY_AT_REST = 2e-3, 1e-6  # rad: the largest tilt of the last step, in float32 and in float64


@jax.jit
def _free_step(functional: Functional, m: Flat) -> LinearSolution:
    """Newton's, with no constraint."""
    field, curvature = hessian(functional.energy.field, m)
    return solve_orthogonal_to([], m, curvature, functional.preconditioner(), field, _NEWTON_TOLERANCE)


def _from_the_guess(solver: ConstrainedSolver) -> ConstrainedState | None:
    return solver.minimum(solver.initial_point, solver.guess(solver.initial_point))


def initial_state(solver: ConstrainedSolver) -> ConstrainedState:
    """The constrained minimum at the texture's initial point."""
    if (state := _from_the_guess(solver)) is None:
        raise refusal(solver, "even at fixed coordinates it collapses, or turns into another texture")
    return state


def _relaxed(solver: ConstrainedSolver, start: ConstrainedState, exactly: bool) -> Flat | None:
    """None if the texture is lost on the way, or does not settle."""
    dx, dy = _OFF_CENTRE * np.asarray(solver.layout.spacing)
    nudge = symmetry_of(solver.texture).displacement(len(start.q), dx, dy)
    if nudge.any():
        start = solver.minimum(start.q + nudge, start.m) or start
    functional = solver.exact if exactly else solver.functional
    m = normalized(start.m.astype(functional.layout.mask.dtype))
    for _ in range(STEPS_FROM_A_GUESS):
        step = jax.device_get(_free_step(functional, m))
        m = tilted(m, step.x)
        if solver.measured(m) is None:
            return None
        if step.converged and largest_of(step.x) < (_EXACTLY_AT_REST if exactly else _AT_REST):
            return m
    return None


def resting_state(solver: ConstrainedSolver, exactly: bool = False) -> tuple[Flat, np.ndarray]:
    """m, in float64 if it is wanted `exactly`, and its coordinates."""
    m = _relaxed(solver, initial_state(solver), exactly)
    if m is None:
        raise refusal(solver, "once let go it collapses, leaves the dot, or does not come to rest")
    return m, np.asarray(solver.measured(m))


def _any_resting_state(solver: ConstrainedSolver) -> Flat | None:
    start = _from_the_guess(solver)
    return None if start is None else _relaxed(solver, start, exactly=False)


def refusal(solver: ConstrainedSolver, reason: str) -> DDTEAError:
    """It blames the mesh if m turns too far from cell to cell, or if the texture is stable on a finer one."""
    device, name = solver.device, solver.texture.name
    if (m := _any_resting_state(solver)) is not None:
        cause = coarse_mesh(device, m, solver.layout) or (
            "It is stable only near its equilibrium. Give it more room, or move the anisotropy, dmi and bias field "
            "away from where it is lost. `simulate` needs no model."
        )
        return DDTEAError(f"This {name} has no model: {reason}. {cause}")
    unstable = f"This device has no stable {name} of polarity {solver.signs['polarity']:+d}: {reason}."
    if patterns_of(device):  # which fix the mesh
        return DDTEAError(f"{unstable} Try finer cells, and check its size, anisotropy, dmi and bias field.")
    nx, ny, nz = device.cells
    finer = device.replace(cells=(2 * nx, 2 * ny, nz))
    if _any_resting_state(ConstrainedSolver(finer, solver.texture, solver.signs)) is None:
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
