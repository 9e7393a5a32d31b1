"""What happens on the host around a compiled solve, for one dot and for a network alike."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..drives.drive import knots_in, starting_at
from ..support.arrays import Floats, as_floats
from ..support.batching import batch_shape, placed_on, with_new_views
from ..support.errors import DDTEAError, is_traced, require_times, warn
from ..support.memory import require_memory
from ..support.numerics import passes_at_once
from ..thiele.ranges import InputRanges, checked_drive
from .fixed import step_count
from .options import MOST_STEPS, Options
from .progress import with_progress
from .result import Result
from .solve import Coupling, Problem, solve

# By how many times the solver may shorten a fixed step: for a fast drive, and with noise or near a reversal.
_SHORTENING, _SHORTENING_AT_EVENTS = 32, 128
_SHORTEST_STEP = 1e-12  # s, down to which it may shorten a wall's
_PASSES, _MOST_PASSES = 16, 64  # steps that a loop takes at once on a GPU: by default, and at most
_LONGEST_IN_FLOAT32 = 100e-6  # s
_FEWEST_COLUMNS = 3  # arrays with a value for each member and each time: s, φ and the frequency


def checked_solve(
    problem: Problem, times: ArrayLike, options: Options, ranges: InputRanges, network: Coupling | None = None
) -> Result:
    """Check the times and the drive, solve, and report what the solver met."""
    t = _checked_times(times)
    problem = problem._replace(drive=checked_drive(problem.drive, t, ranges))
    _require_room_for_the_result(problem, t, options)
    options = _with_loop_lengths(options, problem, t)

    # With x64 off the clock starts at the first time, so that float32 resolves what follows.
    origin = 0.0 if jax.enable_x64.value or is_traced(t) else float(t[0])
    shifted = problem._replace(drive=starting_at(problem.drive, origin)) if origin else problem
    if options.are_devices_given:
        shifted = placed_on(shifted, options.devices)

    def solve_at(times: Floats) -> Result:
        return solve(*with_new_views((shifted, network, times, options)))

    result = with_progress(solve_at, shifted, t - origin if origin else t, options.step)
    result = result._replace(t=t, end_time=result.end_time + origin if origin else result.end_time)
    result.report(problem.drive)
    return result


def _checked_times(times: ArrayLike) -> Floats:
    t = as_floats(times)
    if t.ndim != 1:
        raise DDTEAError(
            f"times must be one list of times, such as np.linspace(0, 1e-6, 1001), but has shape {t.shape}."
        )
    require_times("times", t)
    if not (jax.enable_x64.value or is_traced(t)) and t[-1] - t[0] > _LONGEST_IN_FLOAT32:
        warn("With x64 off, the phase is good to 1e-7 of itself, which here is a fair part of a turn. Turn x64 on.")
    return t


def _with_loop_lengths(options: Options, problem: Problem, times: Floats) -> Options:
    """A gradient's loop over fixed steps needs a bound. It has room for every break, and for shortened steps."""
    if options.step is None or is_traced((times, options.step)):
        return dataclasses.replace(options, passes=passes_at_once(_PASSES))
    step = np.asarray(options.step)
    counts = step_count(np.diff(times), step)
    shortening = _SHORTENING if problem.temperature is None and problem.reversals is None else _SHORTENING_AT_EVENTS
    if not problem.has_orbits:
        shortening = max(shortening, math.ceil(step / _SHORTEST_STEP))
    bound = shortening * counts.max(initial=1) + knots_in(problem.drive)
    fewest = counts.min(initial=MOST_STEPS)
    passes = max(n for n in range(1, _MOST_PASSES + 1) if fewest % n == 0)  # so that none is wasted
    return dataclasses.replace(options, max_steps=2 ** math.ceil(math.log2(bound)), passes=passes_at_once(passes))


def _require_room_for_the_result(problem: Problem, times: Floats, options: Options) -> None:
    if options.devices[0].platform == "cpu":
        members = math.prod(batch_shape(problem))
        needed = _FEWEST_COLUMNS * members * len(times) * (8 if jax.enable_x64.value else 4)
        result = f"A result of {members} x {len(times)} values"
        require_memory(needed, result, "Ask for fewer times, or split the batch.")
