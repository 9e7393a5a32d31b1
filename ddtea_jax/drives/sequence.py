"""Waveforms that are played one after another."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..support.arrays import Floats, as_floats
from ..support.bounds import at_least, at_most
from ..support.errors import DDTEAError, is_traced, require_duration
from .waveforms import Combination, Envelope, Number, Waveform, WaveformLike, as_waveform, first_after


def _at_least(x: Floats, low: float) -> Floats:
    """In float64 where it is concrete."""
    return at_least(x, low) if is_traced(x) else np.maximum(x, low)


class Sequence(Combination):
    """Waveforms played in turn: `Sequence((waveform, duration), ...)`.

    Each sees a clock that starts at zero with its turn. The last one goes on after its duration.
    """

    durations: tuple[Floats, ...]

    def __init__(self, *segments: tuple[WaveformLike, ArrayLike]) -> None:
        if not segments or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in segments):
            raise DDTEAError("Sequence takes pairs, as in Sequence((waveform, 50e-9), (7e10, 100e-9)).")
        self.parts = tuple(as_waveform(part) for part, _ in segments)
        self.durations = tuple(as_floats(duration) for _, duration in segments)
        for duration in self.durations:
            require_duration("Each duration", duration)

    def _turn(self, t: Number) -> tuple[Array, Array]:
        """Which part plays at `t`, and when each part starts."""
        starts = jnp.cumsum(jnp.array([0.0, *self.durations[:-1]]))
        return jnp.sum(t >= starts[1:]), starts

    def _at(self, t: Number) -> Number:
        turn, starts = self._turn(t)
        values = [part._at(at_least(t - start, 0)) for part, start in zip(self.parts, starts, strict=True)]
        return jnp.array(values)[turn]

    def _next_break(self, t: Number) -> ArrayLike:
        turn, starts = self._turn(t)
        breaks = jnp.array(
            [start + part._next_break(t - start) for part, start in zip(self.parts, starts, strict=True)]
        )
        return at_most(breaks[turn], first_after(starts, t))

    def _time_scale(self, start: Number, end: Number, jumps: bool) -> ArrayLike:
        starts = self._turn(start)[1]
        firsts, lasts = at_least(start, starts), at_most(end, jnp.append(starts[1:], jnp.inf))
        scales = [
            part._time_scale(first - origin, last - origin, jumps)
            for part, origin, first, last in zip(self.parts, starts, firsts, lasts, strict=True)
        ]
        return jnp.min(jnp.where(firsts < lasts, jnp.array(scales), jnp.inf))

    def _envelope(self, start: Number, end: Number) -> Envelope:
        turn, starts = self._turn(start)
        envelopes = [
            part._envelope(at_least(start - origin, 0), at_least(end - origin, 0))
            for part, origin in zip(self.parts, starts, strict=True)
        ]
        return Envelope(*jnp.array(envelopes)[turn])

    def _knots(self) -> int:
        return super()._knots() + len(self.parts)

    def _bound(self) -> float:
        return max(part._bound() for part in self.parts)

    def _from(self, origin: Floats) -> Waveform:
        if not is_traced(origin) and np.any(origin < 0):
            return super()._from(origin)
        segments = []
        for part, duration in zip(self.parts, self.durations, strict=True):
            left = duration - origin
            segments.append((part._from(as_floats(origin)), _at_least(left, 1e-30)))
            origin = _at_least(-left, 0)
        return Sequence(*segments)
