"""One dot's equation under a drive. A subclass in `charts` chooses the variables."""

import abc
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, PyTree

from ..drives.drive import Drive, knots_in, waveforms_of
from ..support.bounds import at_least, at_most, clipped
from ..support.constants import BOLTZMANN, ENERGY_UNIT, TIME_UNIT
from ..support.numerics import ratio_where, tree_where
from ..support.small import Scalar, Vector
from ..thiele.equation import Equation, Values
from ..thiele.status import Status
from .noise import Seed, thermal_kick
from .system import OdeState, Solution, Span, System, margin

# The decay times that count as one period, of eight fixed steps. One step of RK4 is then good to 4e-4.
DECAY_TIMES = 4
_DECAY_TIMES_WITH_NOISE = 1  # a step dt heats a variance by (Γ dt)²/3, which is then 0.5 %


class Forcing(NamedTuple):
    """What acts at one time: the scaled inputs, and the force of other dots."""

    t: Array
    inputs: Values
    force: Vector = ()


class Bath(NamedTuple):
    temperature: Array  # in K
    seed: Seed


class Motion(System):
    """Its `origin` holds the coordinates at `t0`. A position in the plane is given along axes turned by `phi0`.

    A state's memory is the count of the `quadrants` that the position has passed through, if the chart needs that.
    """

    equation: Equation
    drive: Drive
    origin: Vector
    phi0: Scalar
    t0: Array
    bath: Bath | None = None

    @abc.abstractmethod
    def first(self) -> tuple[Vector, Array | None]:
        """y at the start, and the quadrant of its first two entries if those are to be followed."""

    @abc.abstractmethod
    def coordinates(self, t: Array, y: Vector) -> Vector: ...

    @abc.abstractmethod
    def derivative(self, forcing: Forcing, y: Vector) -> Vector: ...

    @abc.abstractmethod
    def orbit(self, forcing: Forcing, state: OdeState) -> tuple[Array, Array, Array]:
        """s, the unwrapped φ, and φ̇."""

    @property
    @abc.abstractmethod
    def gyration_to_resolve(self) -> Array:
        """The highest angular frequency in y that comes from the free motion."""

    def forcing(self, t: Array, span: Span | None = None) -> Forcing:
        read = t
        if span is not None and knots_in(self.drive):
            read += stop_gradient(clipped(t, span[0] + margin(span[0]), span[1] - margin(span[1])) - t)
        return Forcing(t, self.equation.inputs(waveforms_of(self.drive), read * TIME_UNIT))

    def measured(self, forcing: Forcing, y: Vector) -> Vector:
        return self.equation.measured(self.coordinates(forcing.t, y), forcing.inputs)

    def start(self) -> OdeState:
        y, quadrant = self.first()
        return OdeState(self.t0, tuple(y), quadrant)

    def slope(self, state: OdeState, span: Span) -> Vector:
        return tuple(self.derivative(self.forcing(state.t, span), state.y))

    def stages(self, state: OdeState, span: Span) -> Callable[[Scalar, PyTree], PyTree]:
        if not self.is_light:
            return super().stages(state, span)
        forcing = functools.cache(lambda part: self.forcing(span[0] + part * (span[1] - span[0]), span))
        return lambda part, y: tuple(self.derivative(forcing(part), y))

    def moved(self, before: OdeState, t: Array, y: Vector) -> OdeState:
        return self._counted(before, t, y)

    def _counted(self, before: OdeState, t: Array, y: Vector) -> OdeState:
        return OdeState(t, tuple(y), None if before.memory is None else quadrants(before.memory, before.y, y))

    def kicked(self, state: OdeState, dt: Array, count: Array) -> OdeState:
        """y starts with the coordinates, in a frame that the matrix cannot tell from the laboratory's."""
        if self.bath is None:
            return state
        heat, n = self.bath.temperature * dt * (BOLTZMANN / ENERGY_UNIT), len(self.origin)
        kick = thermal_kick(self.equation, state.y[:n], self.forcing(state.t).inputs, heat, self.bath.seed, count)
        return self._counted(state, state.t, (*(a + b for a, b in zip(state.y, kick, strict=False)), *state.y[n:]))

    def squared_distance(self, y: Vector) -> Array:
        return self.equation.basis.squared_distance(y[: len(self.origin)])

    def next_break(self, state: OdeState) -> Array | None:
        if not knots_in(self.drive):
            return None
        soon = (state.t + 2 * margin(state.t)) * TIME_UNIT
        breaks = [jnp.asarray(own._next_break(soon)) for own in waveforms_of(self.drive).values()]
        return functools.reduce(at_most, breaks) / TIME_UNIT

    def time_scales(self, end: Array, fixed_steps: bool) -> tuple[Array, Array]:
        """A few decay times count as one period, and the gyration's frequency adds to the drive's."""
        span = self.t0 * TIME_UNIT, end * TIME_UNIT
        periods = [own._time_scale(*span, fixed_steps) for own in waveforms_of(self.drive).values()]
        period = jnp.min(jnp.array(periods)) / TIME_UNIT
        decay = self.fastest_decay(*span) if fixed_steps else jnp.abs(self.equation.free_rates[0])
        fastest = at_least(1 / period, decay / (DECAY_TIMES if self.bath is None else _DECAY_TIMES_WITH_NOISE))
        scale = 1 / (fastest + self.gyration_to_resolve / (2 * math.pi))
        return (at_most(scale, self.shortest_motion(*span)) if fixed_steps else scale), period

    def fastest_decay(self, start: Scalar, end: Scalar) -> Array:
        """The largest rate at which a small motion decays or grows, between times in s."""
        return jnp.abs(self.equation.free_rates[0])

    def shortest_motion(self, start: Scalar, end: Scalar) -> Scalar:
        """A period of the driven or the thermal motion that fixed steps must resolve too, between times in s."""
        return jnp.inf

    def outcome(self, solution: Solution) -> dict[str, PyTree]:
        return self.path(solution, jax.vmap(self.forcing)(solution.states.t), self.forcing(solution.last.t))

    def path(
        self, solution: Solution, forcing: Forcing, last_forcing: Forcing, otherwise: Array | int = Status.OK.value
    ) -> dict[str, PyTree]:
        """The outcome under this forcing. `otherwise` is the status if nothing went wrong for this dot."""
        status = jnp.where(self.squared_distance(solution.last.y) > 1, Status.LEFT_RANGE.value, otherwise)
        status = jnp.where(solution.out_of_steps, Status.TOO_MANY_STEPS.value, status)
        status = jnp.where(jnp.isnan(sum(solution.last.y)), Status.NOT_FINITE.value, status)
        last_forcing, last = self._back_to_the_edge(last_forcing, solution.last)
        ended = (status != Status.OK.value) & (solution.states.t >= last.t)
        forcing, states = tree_where(ended, (last_forcing, last), (forcing, solution.states))
        # As a factor, so that a failure spoils the gradient too.
        failure = jnp.where(ended & (status != Status.LEFT_RANGE.value), jnp.nan, 1)
        found: dict[str, PyTree] = {
            "s": None,
            "phi": None,
            "frequency": None,
            "further": jax.vmap(self.measured)(forcing, states.y),
        }
        if self.equation.gyrates:
            s, phi, omega = jax.vmap(self.orbit)(forcing, states)
            onto_the_edge = jnp.where(status == Status.LEFT_RANGE.value, self.squared_distance(last.y), 1) ** -0.5
            frequency = omega * (self.equation.sense / (2 * math.pi * TIME_UNIT))
            s = jnp.where(ended, s * onto_the_edge, s)
            found = {"s": s, "phi": phi, "frequency": frequency, "further": found["further"][2:]}
        facts = {"status": status, "end_time": last.t * TIME_UNIT}
        return (
            jax.tree.map(lambda x: failure * x, found)
            | facts
            | {"outside": self.squared_distance(self.start().y) > 1 + 1e-6}
        )

    def _back_to_the_edge(self, forcing: Forcing, state: OdeState) -> tuple[Forcing, OdeState]:
        """A solver stops just beyond the valid range. One Newton step goes back, and makes the time differentiable."""
        slopes = tuple(self.derivative(forcing, state.y))
        reach, speed = jax.jvp(self.squared_distance, (state.y,), (slopes,))
        excess = reach * jnp.log(at_least(reach, 1))  # it grows nearly exponentially
        late = at_most(ratio_where((reach > 1) & (speed > 0), excess, speed), state.t - self.t0)
        if state.memory is not None:  # a kick or a field may have carried it out faster than `speed` says
            late = at_most(late, 0.5)
        y = tuple(a - late * b for a, b in zip(state.y, slopes, strict=True))
        return forcing._replace(t=state.t - late), OdeState(state.t - late, y, state.memory)


def quadrants(passed: Array, before: Vector, after: Vector) -> Array:
    """The signed count of quadrants, after a straight move. Unlike an angle it needs no arctangent in each step."""
    (x0, y0, *_), (x, y, *_) = before, after
    quadrant = jnp.where(y >= 0, jnp.where(x >= 0, 0, 1), jnp.where(x < 0, 2, 3))
    change = quadrant - passed - 4 * jnp.floor((quadrant - passed + 1) / 4)
    return stop_gradient(passed + jnp.where((change == 2) & (x0 * y < y0 * x), -2, change))
