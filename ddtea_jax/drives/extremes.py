"""The least and the greatest value of a waveform. It is followed from break to break, so no pulse is too short."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..devices.device import LARGEST_INPUTS, MAX_CURRENT_DENSITY
from ..support.batching import map_batch, with_new_views
from ..support.errors import is_traced, require, warn
from ..support.numerics import in_chunks, tree_where
from ..support.platforms import passes_at_once
from .drive import Drive, functions_in, too_small_for_si, waveforms_of
from .inputs import INPUTS
from .waveforms import Constant, Number, Waveform

Found = TypeVar("Found")
Interval = tuple[float, float]  # the first and the last time, in s
_INTERVALS_AT_ONCE = 16  # on a GPU, where a long stream would else wait for the host at each break
_SAMPLES_A_PERIOD = 33  # of a field that turns; they find its peak within 0.5 %
_SMALLEST_PART = 1e3  # A/m²: above any number of amperes or of MA/cm², and far below any small signal


def _over_intervals(
    include: Callable[[Found, Number, Number], Found],
    first: Found,
    waveform: Waveform,
    start: Number,
    end: Number,
    longest: ArrayLike = jnp.inf,
) -> Found:
    """`include` each interval between the waveform's breaks in turn, by two times just inside its ends."""
    rounding = 4 * jnp.finfo(start.dtype).eps * (jnp.abs(start) + jnp.abs(end))

    def unfinished(state: tuple[Number, Found]) -> Array:
        return state[0] + 3 * rounding < end

    def advance(state: tuple[Number, Found]) -> tuple[Number, Found]:
        t, found = state
        soon = t + 2 * rounding
        stop = jnp.minimum(waveform._next_break(soon), jnp.minimum(soon + longest, end))
        stop = jnp.maximum(stop, soon + rounding)
        return tree_where(unfinished(state), (stop, include(found, soon, stop - rounding)), state)

    return jax.lax.while_loop(unfinished, in_chunks(advance, passes_at_once(_INTERVALS_AT_ONCE)), (start, first))[1]


def extremes(waveform: Waveform, start: Number, end: Number) -> tuple[Number, Number]:
    """Of one member of a batch. They are exact, except that sines in a sum count as peaking together with the rest."""

    def include(found: tuple[Number, Number], t0: Number, t1: Number) -> tuple[Number, Number]:
        least, greatest = found
        low, high = waveform._envelope(t0, t1)
        return jnp.minimum(least, low.min()), jnp.maximum(greatest, high.max())

    first = waveform._at(start)
    if isinstance(waveform, Constant):
        return first, first
    return _over_intervals(include, (first, first), waveform, start, end)


@jax.jit
def _over_the_batch(waveform: Waveform, start: Number, end: Number) -> Array:
    least, greatest = map_batch(lambda one: extremes(one, start, end), waveform)
    return jnp.stack([least.min(), greatest.max()])


def _strongest(bx: Waveform, by: Waveform, start: Number, end: Number) -> Number:
    """Of one member of a batch. Each interval ends at a break of either component, or after a period."""
    both = bx + by
    period = both._time_scale(start, end, jumps=False)

    def magnitude(t: Number) -> Number:
        return jnp.hypot(bx._at(t), by._at(t))

    def include(strongest: Number, t0: Number, t1: Number) -> Number:
        samples = jax.vmap(magnitude)(jnp.linspace(t0, t1, _SAMPLES_A_PERIOD))
        return jnp.maximum(strongest, samples.max())

    return _over_intervals(include, magnitude(start), both, start, end, longest=period)


@jax.jit
def _strongest_of_the_batch(components: tuple[Waveform, Waveform], start: Number, end: Number) -> Array:
    return map_batch(lambda pair: _strongest(pair[0], pair[1], start, end), components).max()


def peak_magnitude(bx: Waveform, by: Waveform, span: Interval) -> float:
    """The largest √(bx² + by²), over the whole batch."""
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return float(_strongest_of_the_batch(with_new_views((bx, by)), *np.array(span, float)))


def is_known(waveform: Waveform) -> bool:
    """Whether it has values now. Under a transformation it may hold placeholders, also inside a user's function."""
    if is_traced(waveform):
        return False
    functions = functions_in(Drive(waveform))
    return not is_traced([jax.make_jaxpr(lambda t, one=one: one._at(t))(jnp.zeros(())).consts for one in functions])


def value_range(waveform: Waveform, span: Interval) -> tuple[float, float]:
    """Over the whole batch of a waveform that `is_known`."""
    if isinstance(waveform, Constant):
        values = np.asarray(waveform.value)
        return float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        least, greatest = _over_the_batch(with_new_views(waveform), *np.array(span, float)).tolist()
    return least, greatest


def peak(waveform: Waveform, span: Interval) -> float:
    """The largest absolute value."""
    return float(np.max(np.abs(value_range(waveform, span))))


def peak_bound(waveform: Waveform, span: Interval) -> float:
    """A bound on the `peak`, which for all but a function needs no compilation."""
    return bound if (bound := waveform._bound()) < np.inf else peak(waveform, span)


def warn_if_not_in_si(name: str, waveform: Waveform, span: Interval) -> None:
    """Of a current density, and of each of its parts, whose wrong unit the others would hide."""
    largest = peak_bound(waveform, span)
    if name == "J" and MAX_CURRENT_DENSITY < largest < np.inf:
        warn(f"A current density of {largest:.3g} A/m² would destroy a junction. Was a current in mA taken for A?")
    amperes = "`device.current_density` converts amperes" if name == "J" else "amperes count over the cross-section"
    advice = f"which has no effect. 1 MA/cm² is 1e10 A/m², and {amperes}."
    if too_small_for_si(largest):
        warn(f"The current density {name} is at most {largest:.3g} A/m², {advice}")
    elif small_parts := [size for size in waveform._part_sizes() if 0 < size < _SMALLEST_PART]:
        warn(f"A part of the current density {name} is at most {max(small_parts):.3g} A/m², {advice}")


def _require_a_real_size(name: str, size: float) -> None:
    most, unit = LARGEST_INPUTS[name], INPUTS[name].unit
    words = "in tesla (1 mT is 1e-3)" if unit == "T" else f"in {unit}"
    require(name, size, f"{words}, at most {most:g}", lambda size: size <= most)


def checked_for_the_solver(drive: Drive, span: Interval) -> dict[str, np.ndarray]:
    """Refuse values that no magnet sees, which come from a wrong unit. Returns each input's extremes."""
    found = {name: np.array(value_range(waveform, span)) for name, waveform in waveforms_of(drive).items()}
    for name, values in found.items():
        _require_a_real_size(name, float(np.abs(values).max()))
        if INPUTS[name].is_current:
            warn_if_not_in_si(name, waveforms_of(drive)[name], span)
    return found
