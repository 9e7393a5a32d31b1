"""The variables in which a motion is integrated. Where symmetry allows, they take the free gyration out."""

import itertools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..drives.drive import Drive, waveforms_of
from ..drives.extremes import extremes
from ..support.bounds import at_most
from ..support.constants import BOLTZMANN, ENERGY_UNIT
from ..support.numerics import cosine_of_cycles, ratio_where, sine_of_cycles, together
from ..support.small import Scalar, Vector, turned
from ..thiele.equation import Equation
from .fixed import STEPS_PER_PERIOD
from .motion import Forcing, Motion
from .system import OdeState

# s and φ have no derivatives at the very centre. This many radii beside it they do, and give those of x and y.
_OFF_CENTRE = 1e-15
_SAMPLES = list(itertools.product((-0.9, -0.4, 0, 0.4, 0.9), repeat=2))  # of the way to the edge, in both coordinates
_LARGEST_KICK = 0.05  # the RMS thermal kick of one step, over the length on which the coefficients change


def chart_for(equation: Equation, drive: Drive, *, disturbed: bool, fixed_steps: bool) -> type[Motion]:
    """A motion is `disturbed` by noise or by other dots."""
    if equation.axial_rates(0.0, {}) is None:
        return Laboratory
    if disturbed or not _is_axial(equation, drive):
        return Turning
    return Polar if fixed_steps else LogPolar


def _is_axial(equation: Equation, drive: Drive) -> bool:
    return equation.basis.is_axial(dict.fromkeys(waveforms_of(drive), 1.0))


def fastest_axial_rate(equation: Equation, currents: Array) -> Array:
    """The largest |ṡ/s| of a small orbit, with no current or under any of these, in A/m²."""

    def growth(current: Array) -> Array:
        return equation.axial_rates(0.0, equation.scaled({"J": current}))[0]

    return jnp.max(jnp.abs(jax.vmap(growth)(jnp.append(currents, 0))))


def _circling(state: OdeState, velocity: Vector) -> tuple[Array, Array, Array]:
    """The length of the first two variables, their unwrapped angle, and its rate."""
    (x, y, *_), (vx, vy, *_) = state.y, velocity
    p = x**2 + y**2
    x = jnp.where(p > 0, x, x + _OFF_CENTRE)
    angle = jnp.arctan2(y, x)
    turns = jnp.round((state.memory + 0.5) / 4 - angle / (2 * math.pi))
    return jnp.sqrt(x**2 + y**2), angle + 2 * math.pi * turns, ratio_where(p > 0, x * vy - y * vx, p)


class Laboratory(Motion):
    """y = q, for any equation."""

    def first(self) -> tuple[Vector, Array | None]:
        u = self.forcing(self.t0).inputs
        if not self.equation.gyrates:
            return self.equation.undeformed(self.origin, u), jnp.zeros(())
        position = turned(self.origin[:2], jnp.cos(self.phi0), jnp.sin(self.phi0))
        return self.equation.undeformed((*position, *self.origin[2:]), u), jnp.floor(self.phi0 / (math.pi / 2))

    def coordinates(self, t: Array, y: Vector) -> Vector:
        return y

    def derivative(self, forcing: Forcing, y: Vector) -> Vector:
        return self.equation.velocity(y, forcing.inputs, forcing.force)

    def orbit(self, forcing: Forcing, state: OdeState) -> tuple[Array, Array, Array]:
        velocity = tuple(self.derivative(forcing, state.y))
        q, velocity = jax.jvp(lambda y: self.measured(forcing, y), (state.y,), (velocity,))
        return _circling(state._replace(y=q), velocity)

    @property
    def gyration_to_resolve(self) -> Array:
        return 4 * self.equation.free_rates[1]  # its fourth harmonic

    def shortest_motion(self, start: Scalar, end: Scalar) -> Array:
        """The rates at rest say little of a wall, which a field spins and which noise carries far from its rest."""
        equation = self.equation
        rest, extents = jnp.array(equation.basis.rest, float), equation.extents
        lengths = at_most(extents, 1)  # over which the coefficients change: the valid range, or a radian
        inputs = self._extreme_inputs(start, end)

        def rate(shares: Array) -> Array:
            q = list(rest.at[:2].add(shares * extents))
            speeds = jax.vmap(lambda u: jnp.stack(equation.velocity(q, u)[:2]))(inputs)
            return jnp.where(equation.basis.squared_distance(q) <= 1, jnp.max(jnp.abs(speeds) / lengths[None]), 0)

        period = math.pi / jnp.max(jax.lax.map(rate, jnp.array(_SAMPLES)))  # of sin 2φ, if φ turns at that rate
        if self.bath is None:
            return period
        mobility = equation.mobility(list(rest), {})
        diffusion = (
            self.bath.temperature * (BOLTZMANN / ENERGY_UNIT) * jnp.abs(jnp.stack([mobility[0][0], mobility[1][1]]))
        )
        step = jnp.min((_LARGEST_KICK * lengths) ** 2 / (2 * diffusion))
        return at_most(period, STEPS_PER_PERIOD * step)

    def _extreme_inputs(self, start: Scalar, end: Scalar) -> dict[str, Array]:
        """Each input in turn at its least and at its greatest, while the others rest."""
        ranges = {
            name: jnp.stack(extremes(waveform, start, end)) for name, waveform in waveforms_of(self.drive).items()
        }
        scaled = self.equation.scaled(ranges)
        return {
            name: jnp.outer(turn, scaled[name]).ravel() for name, turn in zip(scaled, jnp.eye(len(scaled)), strict=True)
        }


class _Rotating(Motion):
    """y ends with ψ = θ − φ0 − ω0 (t − t0), which stays small enough for float32. θ turns at the axial rate ω."""

    @property
    def free_rate(self) -> Array:
        return self.equation.sense * self.equation.free_rates[1]

    def theta(self, t: Array, y: Vector) -> Array:
        return self.phi0 + self.free_rate * (t - self.t0) + y[-1]

    def frame(self, t: Array, y: Vector) -> tuple[Array, Array]:
        turns = self.theta(t, y) / (2 * math.pi)
        return cosine_of_cycles(turns), sine_of_cycles(turns)

    @property
    def is_light(self) -> bool:
        return _is_axial(self.equation, self.drive)

    @property
    def gyration_to_resolve(self) -> Array:
        return jnp.zeros(()) if self.is_light else jnp.abs(self.free_rate)

    def fastest_decay(self, start: Scalar, end: Scalar) -> Array:
        return fastest_axial_rate(self.equation, jnp.stack(extremes(self.drive.current, start, end)))


class Polar(_Rotating):
    """y = (s, ψ), for forces with the disc's symmetry. Neither rate depends on the angle."""

    def first(self) -> tuple[Vector, None]:
        return (self.origin[0], jnp.zeros(())), None

    def radius(self, y: Vector) -> Array:
        return jnp.asarray(y[0])

    def squared_distance(self, y: Vector) -> Array:
        return self.equation.basis.squared_distance((self.radius(y), 0.0))

    def coordinates(self, t: Array, y: Vector) -> Vector:
        return [self.radius(y) * part for part in self.frame(t, y)]

    def derivative(self, forcing: Forcing, y: Vector) -> Vector:
        growth, omega = together(*self.equation.axial_rates(y[0] ** 2, forcing.inputs))
        return y[0] * growth, omega - self.free_rate

    def orbit(self, forcing: Forcing, state: OdeState) -> tuple[Array, Array, Array]:
        s = self.radius(state.y)
        return s, self.theta(state.t, state.y), self.equation.axial_rates(s**2, forcing.inputs)[1]


class LogPolar(Polar):
    """y = (ln s/s0, ψ). Error control then follows an orbit that dies away and grows back."""

    def first(self) -> tuple[Vector, None]:
        return (jnp.zeros(()), jnp.zeros(())), None

    def radius(self, y: Vector) -> Array:
        return self.origin[0] * jnp.exp(at_most(y[0], 40))  # from s0 = 0 the logarithm grows without end

    def derivative(self, forcing: Forcing, y: Vector) -> Vector:
        growth, omega = self.equation.axial_rates(self.radius(y) ** 2, forcing.inputs)
        return growth, omega - self.free_rate


class Turning(_Rotating):
    """y = (x, y, ψ) with X + iY = (x + iy) exp(iθ), for a field, noise or other dots. It is regular at s = 0.

    The frame turns as the position would without them, so x and y change only as fast as they push.
    """

    def first(self) -> tuple[Vector, Array]:
        return (*self.origin, jnp.zeros(())), jnp.zeros(())

    def coordinates(self, t: Array, y: Vector) -> Vector:
        return turned(y[:2], *self.frame(t, y))

    def derivative(self, forcing: Forcing, y: Vector) -> Vector:
        growth, omega = together(*self.equation.axial_rates(y[0] ** 2 + y[1] ** 2, forcing.inputs))
        if self.is_light and not forcing.force:
            return growth * y[0], growth * y[1], omega - self.free_rate
        cos, sin = self.frame(forcing.t, y)
        vx, vy = turned(self.equation.velocity(turned(y[:2], cos, sin), forcing.inputs, forcing.force), cos, -sin)
        return vx + omega * y[1], vy - omega * y[0], omega - self.free_rate

    def orbit(self, forcing: Forcing, state: OdeState) -> tuple[Array, Array, Array]:
        velocity = self.derivative(forcing, state.y)
        s, angle, rate = _circling(state, velocity)
        return s, self.theta(state.t, state.y) + angle, self.free_rate + velocity[2] + rate
