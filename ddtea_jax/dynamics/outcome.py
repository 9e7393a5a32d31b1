"""From the states that a solver found to the core's path, and how that ended."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..support.numerics import ratio_where, tree_where
from ..thiele.equation import TIME_UNIT
from ..thiele.oscillator import Oscillator
from ..thiele.status import Status
from .motion import Forcing, Motion, Polar, State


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
    reach, speed = jax.jvp(motion.reach, (y,), (slopes,))
    excess = reach * jnp.log(jnp.maximum(reach, 1))  # it grows nearly exponentially
    late = jnp.minimum(ratio_where((reach > 1) & (speed > 0), excess, speed), forcing.t - motion.t0)
    if not isinstance(motion, Polar):  # a kick or a field may have carried the core out faster than `speed` says
        late = jnp.minimum(late, 0.5)
    return forcing._replace(t=forcing.t - late), tuple(a - late * b for a, b in zip(y, slopes, strict=True))


def outcome(
    oscillator: Oscillator, motion: Motion, solution: Solution, otherwise: Any = Status.OK.value
) -> tuple[dict[str, Array], Array]:
    """All fields of a `Trajectory` but its times, and the largest field that the core met.

    `otherwise` is the status if nothing went wrong for this core.
    """
    reach = motion.reach(solution.end_state)
    end_forcing, end_state = _back_to_the_edge(motion, solution.end_forcing, solution.end_state)
    status = jnp.where(reach > 1, Status.LEFT_RANGE.value, otherwise)
    status = jnp.where(solution.out_of_steps, Status.TOO_MANY_STEPS.value, status)
    status = jnp.where(jnp.isnan(sum(solution.end_state)), Status.NOT_FINITE.value, status)
    ended = (status != Status.OK.value) & (solution.forcing.t >= end_forcing.t)
    seen = jax.vmap(motion.observe)(*tree_where(ended, (end_forcing, end_state), (solution.forcing, solution.states)))
    # As a factor, so that a failure spoils the gradient too.
    failure = jnp.where(ended & (status != Status.LEFT_RANGE.value), jnp.nan, 1)
    return {
        "s": failure * jnp.where(ended, motion.held(seen["s"]), seen["s"]),
        "phi": failure * seen["phi"],
        "frequency": failure * seen["omega"] * (oscillator.polarity / (2 * math.pi * TIME_UNIT)),
        "status": status,
        "end_time": end_forcing.t * TIME_UNIT,
        "radius": jnp.asarray(oscillator.model.device.radius, float),
        "polarity": oscillator.polarity,
        "chirality": oscillator.chirality,
    }, seen.get("field", jnp.zeros(1))[-1]
