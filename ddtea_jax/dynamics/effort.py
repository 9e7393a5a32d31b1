"""What a large solve costs: one that cannot fit is refused, and a long one shows its progress."""

import math
import time
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from ..support.batching import Numbers, batch_shape
from ..support.compiling import is_plain_call
from ..support.memory import require_memory
from ..support.progress import countdown, is_watched
from .solve import Case, Plan, Steps

_COLUMNS = 3  # the fewest arrays with a value for each member and each time: s, φ and the frequency
_MANY_STEPS = 2e7  # of all members together; they take some seconds
_TRIAL_STEPS = 5e5

Solve = Callable[[Numbers], dict[str, PyTree]]  # from the times of the outputs


def watched(solve: Solve, cases: Case, times: Numbers, steps: Steps, plan: Plan) -> dict[str, PyTree]:
    """`solve(times)`, with a progress bar on a terminal if its fixed steps are many.

    The solve is one compiled loop, which a report from inside would slow down. So a short trial is timed instead.
    """
    members = math.prod(batch_shape(cases))
    if plan.devices[0].platform == "cpu":
        needed = _COLUMNS * members * len(times) * (8 if jax.enable_x64.value else 4)
        result = f"A result of {members} x {len(times)} values"
        require_memory(needed, result, "Ask for fewer times, or split the batch.")
    if steps.step is None or not is_plain_call((cases, times, steps)):
        return solve(times)
    times = np.asarray(times)
    count = members * (times[-1] - times[0]) / np.asarray(steps.step)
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
