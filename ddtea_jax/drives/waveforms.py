"""Waveforms that know their own jumps.

Times are in seconds. Values are in A/m² for a current and in tesla for a field. Any parameter may be an
array, which makes the waveform a batch.
"""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..support.batching import Numbers, as_floats, map_batch, numbers, with_values
from ..support.errors import DDTEAError, require, require_duration, require_times
from ..support.numerics import sine_of_cycles

Scalar = Float[Array, ""]


class Waveform(eqx.Module):
    """A function of time. Waveforms add and subtract, and scale by a number."""

    __array_ufunc__ = None  # so that `array * waveform` comes here

    @abc.abstractmethod
    def _at(self, t: Scalar) -> Scalar:
        """The value at one time, for one member of a batch."""

    def _next_break(self, t: Scalar) -> ArrayLike:
        """The first time after `t` at which the value or its slope jumps."""
        return jnp.inf

    def _longest_step(self) -> ArrayLike:
        """The longest step between breaks in which the solver's twelve nodes cannot miss a feature."""
        return jnp.inf

    def _knots(self) -> int:
        """How many breaks are stored as data, which a solver must have room to visit."""
        return 0

    def __call__(self, t: ArrayLike) -> Array:
        """The values at times `t`, with shape `batch + t.shape`."""
        return _evaluate(self, as_floats(t))

    def __add__(self, other: Any) -> "Waveform":
        return _Sum((self, as_waveform(other)))

    def __mul__(self, factor: ArrayLike) -> "Waveform":
        return _Sum((self,), factor)

    def __neg__(self) -> "Waveform":
        return self * -1.0

    def __sub__(self, other: Any) -> "Waveform":
        return self + -as_waveform(other)

    def __rsub__(self, other: Any) -> "Waveform":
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


def _first_after(times: Array, t: Scalar) -> Scalar:
    index = jnp.searchsorted(times, t, side="right")
    return jnp.where(index < len(times), times[jnp.minimum(index, len(times) - 1)], jnp.inf)


class Constant(Waveform):
    """The same value at all times. A plain number serves as well."""

    value: Numbers = numbers()

    def _at(self, t: Scalar) -> Scalar:
        return self.value


class Ramp(Waveform):
    """A straight line from `start` at t = 0 to `end` at t = `duration`, constant before and after."""

    start: Numbers = numbers()
    end: Numbers = numbers()
    duration: Numbers = numbers()

    def __check_init__(self) -> None:
        require_duration("duration", self.duration)

    def _at(self, t: Scalar) -> Scalar:
        return self.start + (self.end - self.start) * jnp.clip(t / self.duration, 0, 1)

    def _next_break(self, t: Scalar) -> ArrayLike:
        return jnp.where(t < 0, 0.0, jnp.where(t < self.duration, self.duration, jnp.inf))


class _Periodic(Waveform):
    offset: Numbers = numbers()
    amplitude: Numbers = numbers()
    frequency: Numbers = numbers()
    phase: Numbers = numbers(default=0.0)

    def __check_init__(self) -> None:
        require("frequency", self.frequency, "in Hz and not negative", lambda f: f >= 0)

    def _cycles(self, t: Scalar) -> Scalar:
        return self.frequency * t + self.phase / (2 * math.pi)


class Sine(_Periodic):
    """offset + amplitude · sin(2π frequency t + phase)."""

    def _at(self, t: Scalar) -> Scalar:
        return self.offset + self.amplitude * sine_of_cycles(self._cycles(t))

    def _longest_step(self) -> ArrayLike:
        return 1 / self.frequency


class Triangle(_Periodic):
    """A triangle wave with the zeros and the peaks of the `Sine` that has the same parameters."""

    def _at(self, t: Scalar) -> Scalar:
        return self.offset + self.amplitude * (4 * jnp.abs((self._cycles(t) - 0.25) % 1 - 0.5) - 1)

    def _next_break(self, t: Scalar) -> ArrayLike:
        corner = jnp.floor(2 * self._cycles(t) + 0.5) / 2 + 0.25
        moving = self.frequency > 0
        return jnp.where(moving, (corner - self.phase / (2 * math.pi)) / jnp.where(moving, self.frequency, 1), jnp.inf)


class _Knots(Waveform):
    times: Numbers = numbers(rank=1)
    values: Numbers = numbers(rank=1)

    def __check_init__(self) -> None:
        require_times("times", self.times)
        if self.times.shape[-1:] != self.values.shape[-1:]:
            raise DDTEAError(
                f"Expected one value for each time, but got shapes {self.values.shape} and {self.times.shape}."
            )

    def _next_break(self, t: Scalar) -> ArrayLike:
        return _first_after(self.times, t)

    def _knots(self) -> int:
        return self.times.shape[-1]


class Steps(_Knots):
    """`values[i]` from `times[i]` until the next time. The first value also holds before the first time."""

    def _at(self, t: Scalar) -> Scalar:
        return self.values[jnp.maximum(jnp.searchsorted(self.times, t, side="right") - 1, 0)]


class Table(_Knots):
    """Straight lines between the points (`times`, `values`), constant beyond both ends."""

    def _at(self, t: Scalar) -> Scalar:
        # In units of 2⁻³⁰ s, because `interp` takes intervals below 1e-14 for empty in float32.
        return jnp.interp(t * 2.0**30, self.times * 2.0**30, self.values)


class Function(Waveform):
    """Any JAX function of one time: `function(t, *args)`.

    A solver cannot see inside it, so list the times of its jumps and kinks in `breaks`, and give in
    `resolution` the duration of its shortest feature. Parameters in `args` can change without a new compilation.
    """

    function: Callable[..., ArrayLike] = eqx.field(static=True)
    args: tuple[Any, ...] = eqx.field(default=(), converter=tuple, metadata={"rank": math.inf})
    breaks: Numbers = numbers(rank=1, default=(), kw_only=True)
    resolution: Numbers = numbers(default=2e-9, kw_only=True)

    def __check_init__(self) -> None:
        if not callable(self.function):
            raise DDTEAError(f"Function needs a function of time, but got {self.function!r}.")
        require_duration("resolution", self.resolution)
        if self._knots():
            require_times("breaks", self.breaks)

    def _at(self, t: Scalar) -> Scalar:
        try:
            return jnp.asarray(self.function(t, *self.args), t.dtype).reshape(())
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise DDTEAError(
                "A drive's function must be written with jax.numpy: use jnp.sin, and jnp.where for `if`."
            ) from error

    def _next_break(self, t: Scalar) -> ArrayLike:
        return _first_after(self.breaks, t) if self._knots() else jnp.inf

    def _longest_step(self) -> ArrayLike:
        return 4 * self.resolution

    def _knots(self) -> int:
        return self.breaks.shape[-1] if self.breaks.ndim else 1


class _Combination(Waveform):
    parts: tuple[Waveform, ...]

    def _longest_step(self) -> ArrayLike:
        return jnp.min(jnp.array([part._longest_step() for part in self.parts]))

    def _knots(self) -> int:
        return sum(part._knots() + 1 for part in self.parts)


class _Sum(_Combination):
    factor: Numbers = numbers(default=1.0)

    def _at(self, t: Scalar) -> Scalar:
        return self.factor * sum(part._at(t) for part in self.parts)

    def _next_break(self, t: Scalar) -> ArrayLike:
        return jnp.min(jnp.array([part._next_break(t) for part in self.parts]))


class Sequence(_Combination):
    """Waveforms played in turn: `Sequence((waveform, duration), ...)`.

    Each sees its own clock, which starts at zero with its turn. The last one goes on after its duration.
    """

    durations: tuple[Array, ...]

    def __init__(self, *segments: tuple[Any, ArrayLike]) -> None:
        if not segments or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in segments):
            raise DDTEAError("Sequence takes pairs, as in Sequence((waveform, 50e-9), (7e10, 100e-9)).")
        self.parts = tuple(as_waveform(part) for part, _ in segments)
        self.durations = tuple(as_floats(duration) for _, duration in segments)
        for duration in self.durations:
            require_duration("Each duration", duration)

    def _turn(self, t: Scalar) -> tuple[Array, Array]:
        """Which part plays at `t`, and when each part starts."""
        starts = jnp.cumsum(jnp.array([0.0, *self.durations[:-1]]))
        return jnp.sum(t >= starts[1:]), starts

    def _at(self, t: Scalar) -> Scalar:
        turn, starts = self._turn(t)
        values = [part._at(jnp.maximum(t - start, 0)) for part, start in zip(self.parts, starts, strict=True)]
        return jnp.array(values)[turn]

    def _next_break(self, t: Scalar) -> ArrayLike:
        turn, starts = self._turn(t)
        own = jnp.array([start + part._next_break(t - start) for part, start in zip(self.parts, starts, strict=True)])
        return jnp.minimum(own[turn], _first_after(starts, t))


def as_waveform(value: Any) -> Waveform:
    """A waveform from itself, from a number or an array of them, or from a JAX function of time."""
    if isinstance(value, Waveform):
        return value
    return Function(value) if callable(value) else Constant(value)
