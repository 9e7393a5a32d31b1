"""Waveforms that know their jumps.

Times are in seconds. Values are in A/m² for a current and in tesla for a field. Any parameter may be an
array, which makes the waveform a batch.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..support.arrays import Floats, FloatsLike, as_floats
from ..support.batching import map_batch, numbers, with_values
from ..support.bounds import at_most, clipped
from ..support.errors import DDTEAError, is_traced, require, require_duration, require_times, warn
from ..support.numerics import ratio_where, sine_of_cycles

Number = Float[Floats, ""]

_PROBES = 200  # samples of a `Function` in each interval of its resolution
_RESOLUTION = 2e-9  # s: the shortest feature of a waveform that declares none
SHARP_PERIOD = 1 / 50  # of its resolution: the period that stands for a `Function` with a shorter feature


class Envelope(NamedTuple):
    """Two straight lines between which a waveform stays, each by its values at the two ends of an interval."""

    low: Float[Array, "2"]
    high: Float[Array, "2"]

    @classmethod
    def between(cls, a: Floats, b: Floats) -> "Envelope":
        """Of two lines, or two constants, that do not cross."""
        return cls(jnp.broadcast_to(jnp.minimum(a, b), 2), jnp.broadcast_to(jnp.maximum(a, b), 2))


class Waveform(eqx.Module):
    """A function of time. Waveforms add and subtract, and scale by a number."""

    __array_ufunc__ = None  # so that `array * waveform` comes here

    @abc.abstractmethod
    def _at(self, t: Number) -> Number:
        """The value at one time, for one member of a batch."""

    def _next_break(self, t: Number) -> ArrayLike:
        """The first time after `t` at which the value or its slope jumps."""
        return jnp.inf

    def _time_scale(self, start: Number, end: Number, jumps: bool) -> ArrayLike:
        """The shortest period between `start` and `end`. An undeclared jump counts as a short one if `jumps`."""
        return jnp.inf

    def _envelope(self, start: Number, end: Number) -> Envelope:
        """Between two times with no break between them. A waveform that has no formula for it is scanned."""
        period = self._time_scale(start, end, jumps=False)
        return _scanned(self, start, end, jnp.where(jnp.isfinite(period), period, _RESOLUTION))

    def _knots(self) -> int:
        """How many breaks there are, besides those that recur with the time scale."""
        return 0

    def _bound(self) -> float:
        """An upper bound on the absolute value, over all times and the whole batch."""
        return math.inf

    def _part_sizes(self) -> list[float]:
        """A bound on each part that a user gives a size of its own, such as a sine's offset and its amplitude."""
        return [self._bound()]

    def _from(self, origin: Floats) -> "Waveform":
        """The same waveform on a clock that reads zero at `origin`. Where it can, it shifts itself in float64."""
        if not is_traced(origin) and np.max(np.abs(origin)) > 20e-6:
            warn(
                f"With x64 off, a {type(self).__name__} sees times near {np.max(np.abs(origin)):.3g} s only to 1e-7 of "
                "that. Start its clock nearer zero, or turn on jax_enable_x64."
            )
        return _Shifted(self, origin)

    def __call__(self, t: ArrayLike) -> Array:
        """The values at times `t`, with shape `batch + t.shape`."""
        return _evaluate(self, as_floats(t))

    def __add__(self, other: "WaveformLike") -> "Waveform":
        return _Sum((self, as_waveform(other)))

    def __mul__(self, factor: ArrayLike) -> "Waveform":
        if isinstance(factor, Waveform):
            raise DDTEAError("A waveform scales by a number. For a product of two, write a `Function`.")
        return _Sum((self,), as_floats(factor))

    def __neg__(self) -> "Waveform":
        return self * -1.0

    def __sub__(self, other: "WaveformLike") -> "Waveform":
        return self + -as_waveform(other)

    def __rsub__(self, other: "WaveformLike") -> "Waveform":
        return -self + other

    def __repr__(self) -> str:
        return with_values(self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __check_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                require(f"{type(self).__name__}'s {name}", value, "finite")


@jax.jit
def _evaluate(waveform: Waveform, t: Array) -> Array:
    return map_batch(lambda one: jnp.vectorize(one._at)(t), waveform)


def first_after(times: Floats, t: Number) -> Number:
    index = jnp.searchsorted(times, t, side="right")
    return jnp.where(index < len(times), times[jnp.minimum(index, len(times) - 1)], jnp.inf)


def _largest(values: Floats) -> float:
    return float(np.abs(np.asarray(values)).max(initial=0))


def _scanned(waveform: Waveform, start: Number, end: Number, resolution: ArrayLike) -> Envelope:
    """The least and the greatest of `_PROBES` samples in each `resolution`."""

    def widened(window: Array, found: tuple[Number, Number]) -> tuple[Number, Number]:
        t = start + resolution * (window + jnp.linspace(0, 1, _PROBES + 1))
        values = jax.vmap(waveform._at)(jnp.minimum(t, end))
        return jnp.minimum(found[0], values.min()), jnp.maximum(found[1], values.max())

    windows = jnp.ceil((end - start) / resolution).astype(int)
    last = jnp.asarray(waveform._at(end), end.dtype)
    return Envelope.between(*jax.lax.fori_loop(0, windows, widened, (last, last)))


class _PiecewiseLinear(Waveform):
    def _envelope(self, start: Number, end: Number) -> Envelope:
        ends = jnp.stack([self._at(start), self._at(end)])
        return Envelope(ends, ends)


class _Shifted(Waveform):
    part: Waveform
    origin: Floats = numbers()

    def _at(self, t: Number) -> Number:
        return self.part._at(t + self.origin)

    def _next_break(self, t: Number) -> ArrayLike:
        return self.part._next_break(t + self.origin) - self.origin

    def _time_scale(self, start: Number, end: Number, jumps: bool) -> ArrayLike:
        return self.part._time_scale(start + self.origin, end + self.origin, jumps)

    def _envelope(self, start: Number, end: Number) -> Envelope:
        return self.part._envelope(start + self.origin, end + self.origin)

    def _knots(self) -> int:
        return self.part._knots()


class Constant(_PiecewiseLinear):
    """The same value at all times. A plain number serves as well."""

    value: Floats = numbers()

    if TYPE_CHECKING:  # the fields are arrays, and the arguments need not be

        def __init__(self, value: FloatsLike) -> None: ...

    def _at(self, t: Number) -> Number:
        return self.value

    def _bound(self) -> float:
        return _largest(self.value)

    def _from(self, origin: Floats) -> Waveform:
        return self


class Ramp(_PiecewiseLinear):
    """A straight line from `start` at t = 0 to `end` at t = `duration`, constant before and after."""

    start: Floats = numbers()
    end: Floats = numbers()
    duration: Floats = numbers()

    if TYPE_CHECKING:

        def __init__(self, start: FloatsLike, end: FloatsLike, duration: FloatsLike) -> None: ...

    def __check_init__(self) -> None:
        require_duration("duration", self.duration)

    def _at(self, t: Number) -> Number:
        return self.start + (self.end - self.start) * clipped(t / self.duration, 0, 1)

    def _next_break(self, t: Number) -> ArrayLike:
        return jnp.where(t < 0, 0.0, jnp.where(t < self.duration, self.duration, jnp.inf))

    def _knots(self) -> int:
        return 2

    def _bound(self) -> float:
        return max(_largest(self.start), _largest(self.end))

    def _from(self, origin: Floats) -> Waveform:
        knots = np.array([0.0, 1.0])
        times = self.duration[..., None] * knots - origin[..., None]
        return Table(times, self.start[..., None] * (1 - knots) + self.end[..., None] * knots)


class _Periodic(Waveform):
    offset: Floats = numbers()
    amplitude: Floats = numbers()
    frequency: Floats = numbers()
    phase: Floats = numbers(default=0.0)

    def __check_init__(self) -> None:
        require("frequency", self.frequency, "in Hz and not negative", lambda f: f >= 0)

    def _cycles(self, t: Number) -> Number:
        return self.frequency * t + self.phase * (0.5 / math.pi)

    def _time_scale(self, start: Number, end: Number, jumps: bool) -> ArrayLike:
        return 1 / self.frequency

    def _bound(self) -> float:
        return sum(self._part_sizes())

    def _part_sizes(self) -> list[float]:
        return [_largest(self.offset), _largest(self.amplitude)]

    def _from(self, origin: Floats) -> Waveform:
        return dataclasses.replace(self, phase=self.phase + 2 * math.pi * (self.frequency * origin % 1))


class Sine(_Periodic):
    """offset + amplitude · sin(2π frequency t + phase)."""

    if TYPE_CHECKING:

        def __init__(
            self, offset: FloatsLike, amplitude: FloatsLike, frequency: FloatsLike, phase: FloatsLike = 0.0
        ) -> None: ...

    def _at(self, t: Number) -> Number:
        return self.offset + self.amplitude * sine_of_cycles(self._cycles(t))

    def _envelope(self, start: Number, end: Number) -> Envelope:
        first, last = cycles = jnp.stack([self._cycles(start), self._cycles(end)])
        ends = sine_of_cycles(cycles)
        top = jnp.where(jnp.floor(last - 0.25) > jnp.floor(first - 0.25), 1, ends.max())
        bottom = jnp.where(jnp.floor(last - 0.75) > jnp.floor(first - 0.75), -1, ends.min())
        return Envelope.between(self.offset + self.amplitude * bottom, self.offset + self.amplitude * top)


class Triangle(_Periodic, _PiecewiseLinear):
    """A triangle wave with the zeros and the peaks of the `Sine` that has the same parameters."""

    if TYPE_CHECKING:

        def __init__(
            self, offset: FloatsLike, amplitude: FloatsLike, frequency: FloatsLike, phase: FloatsLike = 0.0
        ) -> None: ...

    def _at(self, t: Number) -> Number:
        return self.offset + self.amplitude * (4 * jnp.abs((self._cycles(t) - 0.25) % 1 - 0.5) - 1)

    def _next_break(self, t: Number) -> ArrayLike:
        corner = jnp.floor(2 * self._cycles(t) + 0.5) / 2 + 0.25
        moving = self.frequency > 0
        return jnp.where(
            moving, (corner - self.phase * (0.5 / math.pi)) / jnp.where(moving, self.frequency, 1), jnp.inf
        )

    def _knots(self) -> int:
        return 1


class _Knots(_PiecewiseLinear):
    times: Floats = numbers(rank=1)
    values: Floats = numbers(rank=1)

    def __check_init__(self) -> None:
        require_times("times", self.times, repeats=True)
        if self.times.shape[-1:] != self.values.shape[-1:]:
            raise DDTEAError(
                f"Expected one value for each time, but got shapes {self.values.shape} and {self.times.shape}."
            )

    def _next_break(self, t: Number) -> ArrayLike:
        return first_after(self.times, t)

    def _knots(self) -> int:
        return self.times.shape[-1]

    def _bound(self) -> float:
        return _largest(self.values)

    def _from(self, origin: Floats) -> Waveform:
        return dataclasses.replace(self, times=self.times - origin[..., None])


class Steps(_Knots):
    """`values[i]` from `times[i]` until the next time. The first value also holds before the first time."""

    if TYPE_CHECKING:

        def __init__(self, times: FloatsLike, values: FloatsLike) -> None: ...

    def _at(self, t: Number) -> Number:
        return self.values[jnp.maximum(jnp.searchsorted(self.times, t, side="right") - 1, 0)]


class Table(_Knots):
    """Straight lines between the points (`times`, `values`), constant beyond both ends.

    Two points at one time make a jump, as in a drive file: `Table([0, 5e-9, 5e-9], [0, 1e10, 0])` is a sawtooth.
    """

    if TYPE_CHECKING:

        def __init__(self, times: FloatsLike, values: FloatsLike) -> None: ...

    def _at(self, t: Number) -> Number:
        index = jnp.searchsorted(self.times, t, side="right")
        before, after = jnp.maximum(index - 1, 0), jnp.minimum(index, len(self.times) - 1)
        # In nanoseconds, so that the square of an interval, which a gradient needs, does not underflow in float32.
        passed, interval = 1e9 * (t - self.times[before]), 1e9 * (self.times[after] - self.times[before])
        fraction = ratio_where(interval > 0, passed, interval)
        return self.values[before] + fraction * (self.values[after] - self.values[before])


class Function(Waveform):
    """Any JAX function of one time: `function(t, *args)`.

    A solver cannot see inside it, so list the times of its jumps and kinks in `breaks`, and give in
    `resolution` the duration of its shortest feature, in s. `predict` scans the function 200 times more finely than
    that. If it finds a shorter feature, it warns and takes steps a hundred times shorter. Parameters in `args` can
    change without a new compilation.
    """

    function: Callable[..., ArrayLike] = eqx.field(static=True)
    args: tuple[object, ...] = eqx.field(default=(), converter=tuple, metadata={"rank": math.inf})
    breaks: Floats = numbers(rank=1, default=(), kw_only=True)
    resolution: Floats = numbers(default=_RESOLUTION, kw_only=True)

    def __check_init__(self) -> None:
        if not callable(self.function):
            raise DDTEAError(f"Function needs a function of time, but got {self.function!r}.")
        require_duration("resolution", self.resolution)
        if self._knots():
            require_times("breaks", self.breaks)

    def _at(self, t: Number) -> Number:
        try:
            return jnp.asarray(self.function(t, *self.args), t.dtype).reshape(())
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise DDTEAError(
                "A drive's function must be written with jax.numpy: use jnp.sin, and jnp.where for `if`."
            ) from error

    def _next_break(self, t: Number) -> ArrayLike:
        return first_after(self.breaks, t) if self._knots() else jnp.inf

    def _time_scale(self, start: Number, end: Number, jumps: bool) -> ArrayLike:
        window = self.resolution

        def too_sharp(first: Number) -> Array:
            values = jax.vmap(self._at)(jnp.minimum(first + window * jnp.linspace(0, 1, _PROBES + 1), end))
            changes, height = jnp.abs(jnp.diff(values)), jnp.ptp(values)
            steep = (changes.max() * _PROBES > 8 * height) & (height > 1e-4 * jnp.abs(values).max())
            returns = changes.sum() > jnp.abs(values[-1] - values[0]) + height / 2
            declared = self._next_break(first - window / _PROBES) <= first + window * (1 + 1 / _PROBES)
            sudden = changes.max() > changes.sum() / 2
            return steep & ~declared & (returns | (jumps & sudden))

        windows = jnp.ceil(2 * (end - start) / window).astype(int)  # they overlap by half
        found = jax.lax.fori_loop(0, windows, lambda n, found: found | too_sharp(start + n * window / 2), False)
        return jnp.where(found, SHARP_PERIOD * window, 2 * window)

    def _envelope(self, start: Number, end: Number) -> Envelope:
        return _scanned(self, start, end, self.resolution)

    def _knots(self) -> int:
        return self.breaks.shape[-1] if self.breaks.ndim else 1


class Combination(Waveform):
    parts: tuple[Waveform, ...]

    def _knots(self) -> int:
        return sum(part._knots() for part in self.parts)

    def _part_sizes(self) -> list[float]:
        return [size for part in self.parts for size in part._part_sizes()]


class _Sum(Combination):
    factor: Floats = numbers(default=1.0)

    def _at(self, t: Number) -> Number:
        return self.factor * sum(part._at(t) for part in self.parts)

    def _next_break(self, t: Number) -> ArrayLike:
        return functools.reduce(at_most, [jnp.asarray(part._next_break(t)) for part in self.parts])

    def _time_scale(self, start: Number, end: Number, jumps: bool) -> ArrayLike:
        return jnp.min(jnp.array([part._time_scale(start, end, jumps) for part in self.parts]))

    def _envelope(self, start: Number, end: Number) -> Envelope:
        low, high = map(sum, zip(*(part._envelope(start, end) for part in self.parts), strict=True))
        return Envelope.between(self.factor * low, self.factor * high)

    def _bound(self) -> float:
        return _largest(self.factor) * sum(part._bound() for part in self.parts)

    def _part_sizes(self) -> list[float]:
        return [_largest(self.factor) * size for size in super()._part_sizes()]

    def _from(self, origin: Floats) -> Waveform:
        return _Sum(tuple(part._from(origin) for part in self.parts), self.factor)


WaveformLike = Waveform | ArrayLike | Callable[[Number], ArrayLike]


def as_waveform(value: WaveformLike) -> Waveform:
    """A waveform from itself, from a number or an array of them, or from a JAX function of time."""
    if isinstance(value, Waveform):
        return value
    return Function(value) if callable(value) else Constant(value)
