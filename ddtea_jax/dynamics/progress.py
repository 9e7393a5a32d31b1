"""The progress bar of a long solve."""

import math
import time
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from ..support.batching import Numbers, batch_shape
from ..support.compiling import is_plain_call
from ..support.progress import countdown, is_watched
from .solve import Case, Steps

_MANY_STEPS = 2e7  # of all members together; they take some seconds
_TRIAL_STEPS = 5e5
_WALL_STEP = 10e-12  # s: about what the solver shortens a wall's steps to

Solve = Callable[[Numbers], dict[str, PyTree]]  # from the times of the outputs


def with_progress(solve: Solve, cases: Case, times: Numbers, steps: Steps) -> dict[str, PyTree]:
    """`solve(times)`, with a progress bar on a terminal if its fixed steps are many.

    The solve is one compiled loop, which a report from inside would slow down. So a short trial is timed instead.
    """
    if steps.step is None or not is_plain_call((cases, times, steps)):
        return solve(times)
    times = np.asarray(times)
    step = np.asarray(steps.step) if cases.gyrates else np.minimum(steps.step, _WALL_STEP)
    count = math.prod(batch_shape(cases)) * (times[-1] - times[0]) / step
    if count < _MANY_STEPS or not is_watched():
        return solve(times)

    def seconds_for(share: float) -> float:
        """As many outputs as are wanted, so that the code is the same, but all at the start except the last."""
        begun = time.monotonic()
        last = times[0] + share * (times[-1] - times[0])
        jax.block_until_ready(solve(np.append(np.full(len(times) - 1, times[0]), last)))
        return time.monotonic() - begun

    seconds_for(0.0)  # compiles
    share, outputs_alone = _TRIAL_STEPS / count, seconds_for(0.0)
    estimate = outputs_alone + max(seconds_for(share) - outputs_alone, 0) / share
    with countdown("Predicting", estimate):
        return jax.block_until_ready(solve(times))
