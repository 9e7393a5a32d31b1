"""From the states that a solver found to the core's path, and how that ended."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..support.numerics import ratio_where, tree_where
from ..thiele.equation import TIME_UNIT
from ..thiele.model import Oscillator
from ..thiele.status import Status
from .motion import Forcing, Motion, Planar, State


class Solution(NamedTuple):
    """The drive and the state at each output, and where the solver stopped."""

    forcing: Forcing
    states: State
    end_forcing: Forcing
    end_state: State
    out_of_steps: Array | bool = False


def _back_to_the_edge(motion: Motion, forcing: Forcing, y: State) -> tuple[Forcing, State]:
    """A solver stops just beyond the valid range. One Newton step goes back, and makes the time differentiable."""
    slopes = motion.derivative(forcing, y)
    power, speed = jax.jvp(motion.power, (y,), (slopes,))
    excess = power * jnp.log(jnp.maximum(power / motion.equation.s_max**2, 1))  # p grows nearly exponentially
    late = ratio_where(~motion.inside(y) & (speed > 0), excess, speed)
    late = jnp.minimum(late, forcing.t - motion.t0)
    if isinstance(motion, Planar):  # a kick or a field may have carried the core out faster than `speed` says
        late = jnp.minimum(late, 0.5)
    return forcing._replace(t=forcing.t - late), tuple(a - late * b for a, b in zip(y, slopes, strict=True))


def outcome(oscillator: Oscillator, motion: Motion, solution: Solution) -> dict[str, Array]:
    """All fields of a `Trajectory` but its times."""
    left = ~motion.inside(solution.end_state)
    end_forcing, end_state = _back_to_the_edge(motion, solution.end_forcing, solution.end_state)
    held = (left | solution.out_of_steps) & (solution.forcing.t >= end_forcing.t)
    s, phi, omega = motion.observe(*tree_where(held, (end_forcing, end_state), (solution.forcing, solution.states)))
    status = jnp.where(solution.out_of_steps, Status.TOO_MANY_STEPS.value, Status.OK.value)
    return {
        "s": jnp.where(held & left, motion.equation.s_max, s),
        "phi": phi,
        "frequency": omega * (oscillator.polarity / (2 * math.pi * TIME_UNIT)),
        "status": jnp.where(left, Status.LEFT_RANGE.value, status),
        "end_time": end_forcing.t * TIME_UNIT,
        "radius": jnp.asarray(oscillator.model.device.radius, float),
        "polarity": oscillator.polarity,
        "chirality": oscillator.chirality,
    }
