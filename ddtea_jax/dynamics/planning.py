"""What happens on the host around a compiled solve, for one dot and for a network alike."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..drives.drive import knots_in, starting_at
from ..support.arrays import Floats, as_floats
from ..support.batching import Shape, Split, batch_shape, joined, placed_on, with_new_views
from ..support.errors import DDTEAError, is_traced, require_times, warn
from ..support.memory import require_memory
from ..support.platforms import Devices, computing_on, default_devices, is_on_a_cpu, is_transformed, passes_at_once
from ..support.threads import core_count, on_all_cores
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

# A batch is solved in chunks that fill the processor, and still fit its cache or memory.
_VALUES_ON_A_CPU, _VALUES_ON_A_GPU = 2**15, 2**26
_WORK_OF_FIXED_STEPS, _WORK_OF_ADAPTIVE_STEPS = 32, 512  # values that a member needs, however few its outputs
_FEWEST_MEMBERS = 64
_WORK_OF_A_COUPLED_DOT = 8  # over a lone one's

_Arguments = tuple[Problem, Coupling | None, Floats, Options]
_joined = jax.jit(joined, static_argnames="shape")


def checked_solve(
    problem: Problem, times: ArrayLike, options: Options, ranges: InputRanges, network: Coupling | None = None
) -> Result:
    """Check the times and the drive, solve, and report what the solver met."""
    t = _checked_times(times)
    problem = problem._replace(drive=checked_drive(problem.drive, t, ranges))
    shape = batch_shape(problem)
    devices = options.devices or default_devices((problem, network, t, options), math.prod(shape))

    # With x64 off the clock starts at the first time, so that float32 resolves what follows.
    origin = 0.0 if jax.enable_x64.value or is_traced(t) else float(t[0])
    shifted = problem._replace(drive=starting_at(problem.drive, origin)) if origin else problem
    if options.devices:
        shifted = placed_on(shifted, devices)

    with computing_on(devices):
        _require_room_for_the_result(math.prod(shape), len(t))
        options = _with_loop_lengths(options, problem, t)
        members = shape[:-1] if network else shape
        chunk = _chunk(len(t), network, options)

        def solve_at(times: Floats) -> Result:
            arguments = with_new_views((shifted, network, times, options))
            threads = _thread_count(math.prod(members), devices)
            if threads == 1:
                return solve(*arguments, Split(chunk, devices))
            return _in_threads(arguments, Split(chunk, threads=threads), members)

        result = with_progress(solve_at, shifted, t - origin if origin else t, options.step)
    result = result._replace(t=t, end_time=result.end_time + origin if origin else result.end_time)
    result.report(problem.drive)
    return result


def _chunk(outputs: int, network: Coupling | None, options: Options) -> int:
    budget = _VALUES_ON_A_CPU if is_on_a_cpu() else _VALUES_ON_A_GPU
    work = max(outputs, _WORK_OF_ADAPTIVE_STEPS if options.step is None else _WORK_OF_FIXED_STEPS)
    members = max(budget // work, _FEWEST_MEMBERS)
    return members if network is None else max(members // _WORK_OF_A_COUPLED_DOT // network.size, 1)


def _thread_count(members: int, devices: Devices) -> int:
    """One CPU device shares a batch among its cores, unless the solve is a part of the caller's program."""
    if members < 2 * _FEWEST_MEMBERS or len(devices) > 1 or not is_on_a_cpu() or is_transformed():
        return 1
    return min(core_count(), members // _FEWEST_MEMBERS)


def _in_threads(arguments: _Arguments, split: Split, shape: Shape) -> Result:
    splits = [dataclasses.replace(split, thread=number) for number in range(split.threads)]
    parts = on_all_cores(lambda split: solve(*arguments, split), splits)
    whole = _joined([part._replace(drive_period=None) for part in parts], shape)
    return whole._replace(drive_period=parts[0].drive_period)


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


def _require_room_for_the_result(members: int, times: int) -> None:
    if is_on_a_cpu():
        needed = _FEWEST_COLUMNS * members * times * (8 if jax.enable_x64.value else 4)
        require_memory(needed, f"A result of {members} x {times} values", "Ask for fewer times, or split the batch.")
