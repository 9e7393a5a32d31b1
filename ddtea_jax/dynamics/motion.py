"""One dot's equation under a drive. A subclass in `charts` chooses the variables."""

import abc
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ..bases.basis import Values
from ..drives.drive import Drive, knots_in, waveforms_of
from ..support import small
from ..support.arrays import Scalar
from ..support.bounds import at_least, at_most, clipped
from ..support.constants import BOLTZMANN, ENERGY_UNIT, TIME_UNIT
from ..support.numerics import ratio_where, tree_where
from ..support.small import Vector
from ..thiele.equation import Equation
from ..thiele.status import Status
from .noise import Seed, thermal_kick
from .start import Start, start_at
from .system import OdeState, Path, PolarPosition, Slope, Solution, Span, System, TimeScales, Variables, margin, time_at

# The decay times that count as one period, of eight fixed steps. One step of RK4 is then good to 4e-4.
DECAY_TIMES = 4
_DECAY_TIMES_WITH_NOISE = 1  # a step dt heats a variance by (Γ dt)²/3, which is then 0.5 %
_ON_THE_BOUNDARY = 1 + 1e-6  # the `squared_distance` up to which a start counts as inside


class Forcing(NamedTuple):
    """What acts at one time: the scaled inputs, and the force of other dots."""

    t: Array
    inputs: Values
    force: Vector = ()


class Bath(NamedTuple):
    temperature: Scalar  # in K
    seed: Seed

    @property
    def energy(self) -> Scalar:
        """k_B T."""
        return self.temperature * (BOLTZMANN / ENERGY_UNIT)


class Motion(System):
    """Its `origin` holds the coordinates at `t0`. A position in the plane is given along axes turned by `phi0`.

    A state's memory is the count of the `quadrants` that the position has passed through, if the chart needs that.
    """

    equation: Equation
    drive: Drive
    origin: tuple[Array, ...]
    phi0: Array
    t0: Array
    bath: Bath | None = None

    # How long ago, in `TIME_UNIT`, a motion can have crossed the boundary. A kick may outrun the velocity seen there.
    longest_overshoot: ClassVar[float] = 0.5

    @classmethod
    def start_from(cls, q: Vector) -> Start:
        """In the form that this chart takes."""
        return start_at(q, polar=False)

    @abc.abstractmethod
    def coordinates(self, t: Array, y: Variables) -> Vector:
        """q."""

    @abc.abstractmethod
    def derivative(self, forcing: Forcing, y: Variables) -> Variables:
        """dy/dt."""

    @abc.abstractmethod
    def position(self, forcing: Forcing, state: OdeState) -> PolarPosition | None:
        """In polar form, or None if the texture has none."""

    @property
    @abc.abstractmethod
    def gyration_to_resolve(self) -> Array:
        """The highest angular frequency in y that comes from the free motion."""

    def forcing(self, t: Array, span: Span | None = None) -> Forcing:
        """Within a `span` the drive is read a little inside its ends, where it may jump."""
        read_at = t
        if span is not None and knots_in(self.drive):
            start, end = span
            inside = clipped(t, start + margin(start), end - margin(end))
            read_at = t + stop_gradient(inside - t)
        return Forcing(t, self.equation.inputs(waveforms_of(self.drive), read_at * TIME_UNIT))

    def with_equation(self, y: Variables, function: Callable[[Equation], Vector]) -> Vector:
        """A function of the equation that applies at y."""
        return function(self.equation)

    def measured(self, forcing: Forcing, y: Variables) -> Vector:
        q = self.coordinates(forcing.t, y)
        return self.with_equation(y, lambda equation: equation.measured(q, forcing.inputs))

    def slope(self, state: OdeState, span: Span) -> Variables:
        return self.derivative(self.forcing(state.t, span), state.y)

    def stages(self, state: OdeState, span: Span) -> Slope:
        if not self.has_short_slope:
            return super().stages(state, span)
        # The stages are unrolled, so each fraction is a plain number, and those that are equal share their forcing.
        forcing_at = functools.cache(lambda fraction: self.forcing(time_at(fraction, span), span))
        return lambda fraction, y: self.derivative(forcing_at(float(fraction)), y)

    def after_step(self, before: OdeState, t: Array, y: Variables) -> OdeState:
        return _with_quadrants(before, t, y)

    def kicked(self, state: OdeState, dt: Array, count: Array) -> OdeState:
        """y starts with the coordinates. If their frame rotates, G + D is isotropic, so the kick is the same."""
        if self.bath is None:
            return state
        q, others = state.y[: len(self.origin)], state.y[len(self.origin) :]
        u, heat, seed = self.forcing(state.t).inputs, self.bath.energy * dt, self.bath.seed
        kick = self.with_equation(state.y, lambda equation: thermal_kick(equation, q, u, heat, seed, count))
        return _with_quadrants(state, state.t, (*small.total(q, kick), *others))

    def squared_distance(self, y: Variables) -> Array:
        return self.equation.basis.squared_distance(y[: len(self.origin)])

    def next_break(self, state: OdeState) -> Array | None:
        if not knots_in(self.drive):
            return None
        soon = (state.t + 2 * margin(state.t)) * TIME_UNIT
        breaks = [jnp.asarray(waveform._next_break(soon)) for waveform in waveforms_of(self.drive).values()]
        return functools.reduce(at_most, breaks) / TIME_UNIT

    def time_scales(self, end: Array, fixed_steps: bool) -> TimeScales:
        """A few decay times count as one period, and the gyration's frequency adds to the drive's."""
        span = self.t0 * TIME_UNIT, end * TIME_UNIT
        periods = [waveform._time_scale(*span, fixed_steps) for waveform in waveforms_of(self.drive).values()]
        drive_period = jnp.min(jnp.array(periods)) / TIME_UNIT
        decay = self.fastest_decay(span) if fixed_steps else jnp.abs(self.equation.free_rates.decay)
        decay_times = DECAY_TIMES if self.bath is None else _DECAY_TIMES_WITH_NOISE
        frequency = at_least(1 / drive_period, decay / decay_times) + self.gyration_to_resolve / (2 * math.pi)
        shortest = at_most(1 / frequency, self.shortest_motion(span)) if fixed_steps else 1 / frequency
        return TimeScales(shortest, drive_period)

    def fastest_decay(self, seconds: Span) -> Array:
        """The largest rate at which a small motion decays or grows, between two times."""
        return jnp.abs(self.equation.free_rates.decay)

    def shortest_motion(self, seconds: Span) -> Scalar:
        """A period of the driven or the thermal motion that fixed steps must resolve too, between two times."""
        return jnp.inf

    def path(self, times: Array, solution: Solution) -> Path:
        return self.path_under(jax.vmap(self.forcing)(times), self.forcing(solution.last.t), solution)

    def path_under(
        self, forcing: Forcing, last_forcing: Forcing, solution: Solution, otherwise: Array | int = Status.OK.value
    ) -> Path:
        """With the forcing at each output and at the end. `otherwise` is the status if this dot met nothing."""
        status = jnp.where(self.squared_distance(solution.last.y) > 1, Status.LEFT_RANGE.value, otherwise)
        status = jnp.where(solution.out_of_steps, Status.TOO_MANY_STEPS.value, status)
        status = jnp.where(jnp.isnan(sum(solution.last.y)), Status.NOT_FINITE.value, status)
        has_left = status == Status.LEFT_RANGE.value

        # After the end, each output repeats the last state if the texture left, and is NaN if the solver failed.
        last = self._back_to_the_boundary(last_forcing, solution.last)
        has_ended = (status != Status.OK.value) & (forcing.t >= last.t)
        states = tree_where(has_ended, last, OdeState(forcing.t, *solution.outputs))
        forcing = tree_where(has_ended, last_forcing._replace(t=last.t), forcing)
        failure = jnp.where(has_ended & ~has_left, jnp.nan, 1)  # as a factor, so that it spoils the gradient too

        further = jax.vmap(self.measured)(forcing, states.y)
        position = jax.vmap(self.position)(forcing, states)
        if position is not None:
            onto_the_boundary = jnp.where(has_left, self.squared_distance(last.y), 1) ** -0.5
            s = jnp.where(has_ended, position.s * onto_the_boundary, position.s)
            position = PolarPosition(s, position.phi, position.omega * self.equation.sense)
            further = further[2:]
        position, further = jax.tree.map(lambda values: failure * values, (position, further))
        starts_outside = self.squared_distance(self.start().y) > _ON_THE_BOUNDARY
        return Path(position, further, status, last.t, starts_outside)

    def _back_to_the_boundary(self, forcing: Forcing, state: OdeState) -> OdeState:
        """A solver stops just beyond the valid region. One Newton step goes back, and makes the time differentiable."""
        slopes = self.derivative(forcing, state.y)
        distance, speed = jax.jvp(self.squared_distance, (state.y,), (slopes,))
        excess = distance * jnp.log(at_least(distance, 1))  # it grows nearly exponentially
        overshoot = ratio_where((distance > 1) & (speed > 0), excess, speed)
        overshoot = at_most(at_most(overshoot, state.t - self.t0), self.longest_overshoot)
        y = tuple(value - overshoot * slope for value, slope in zip(state.y, slopes, strict=True))
        return OdeState(state.t - overshoot, y, state.memory)


def _with_quadrants(before: OdeState, t: Array, y: Variables) -> OdeState:
    return OdeState(t, y, None if before.memory is None else quadrants(before.memory, before.y, y))


def quadrants(count: Array, before: Vector, after: Vector) -> Array:
    """The signed count of quadrants, after a straight move. Unlike an angle it needs no arctangent in each step."""
    x0, y0, *_ = before
    x, y, *_ = after
    quadrant = jnp.where(y >= 0, jnp.where(x >= 0, 0, 1), jnp.where(x < 0, 2, 3))
    change = quadrant - count - 4 * jnp.floor((quadrant - count + 1) / 4)  # from −1 to 2
    passes_clockwise = (change == 2) & (x0 * y < y0 * x)
    return stop_gradient(count + jnp.where(passes_clockwise, -2, change))
