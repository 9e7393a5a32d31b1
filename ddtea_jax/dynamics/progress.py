"""The progress bar of a long solve."""

import math
import time
from collections.abc import Callable

import jax
import numpy as np

from ..support.arrays import Floats
from ..support.batching import batch_shape
from ..support.errors import is_traced
from ..support.platforms import is_inside_a_jit
from ..support.progress import countdown, is_watched
from .result import Result
from .solve import Problem

_MANY_STEPS = 2e7  # of all members together; they take some seconds
_TRIAL_STEPS = 5e5
_WALL_STEP = 10e-12  # s: about what the solver shortens a wall's steps to


def with_progress(solve: Callable[[Floats], Result], problem: Problem, times: Floats, step: Floats | None) -> Result:
    """`solve(times)`, with a progress bar on a terminal if its fixed steps are many.

    The solve is one compiled loop, which a report from inside would slow down. So a short trial is timed instead.
    """
    if step is None or is_traced((problem, times, step)):
        return solve(times)
    times = np.asarray(times)
    likely_step = np.asarray(step) if problem.has_orbits else np.minimum(step, _WALL_STEP)
    count = math.prod(batch_shape(problem)) * (times[-1] - times[0]) / likely_step
    if count < _MANY_STEPS or not is_watched() or is_inside_a_jit():
        return solve(times)

    def seconds_for(share: float) -> float:
        """As many outputs as are wanted, so that the code is the same, but all at the start except the last."""
        begun = time.monotonic()
        last = times[0] + share * (times[-1] - times[0])
        jax.block_until_ready(solve(np.append(np.full(len(times) - 1, times[0]), last)))
        return time.monotonic() - begun

    seconds_for(0.0)  # compiles
    outputs_alone = seconds_for(0.0)
    share = _TRIAL_STEPS / count
    estimate = outputs_alone + max(seconds_for(share) - outputs_alone, 0) / share
    with countdown("Predicting", estimate):
        return jax.block_until_ready(solve(times))
