"""The variables in which a motion is integrated. Where symmetry allows, they take the free gyration out."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..drives.drive import Drive, waveforms_of
from ..drives.extremes import extremes
from ..support import small
from ..support.bounds import at_most
from ..support.numerics import cosine_of_cycles, ratio_where, sine_of_cycles
from ..support.platforms import together
from ..support.small import Vector, turned
from ..textures.symmetry import Planar, Symmetry
from ..thiele.equation import Equation
from .fixed import STEPS_PER_PERIOD
from .motion import Forcing, Motion
from .start import Start
from .system import OdeState, PolarPosition, Span, Variables

# s and φ have no derivatives at the very centre. This many radii beside it they do, and give those of x and y.
_OFF_CENTRE = 1e-15
_SHARES = (-0.9, -0.4, 0, 0.4, 0.9)  # of the way to the boundary, at which the speed is sampled along each coordinate
_LARGEST_KICK = 0.05  # the RMS thermal kick of one step, over the length on which the coefficients change
_HARMONICS = 4  # of the free gyration, that steps in the laboratory's frame resolve
_LARGEST_LOGARITHM = 40  # from s0 = 0, ln s/s0 grows without end


def chart_for(
    symmetry: Symmetry, equation: Equation, drive: Drive, *, disturbed: bool, fixed_steps: bool
) -> type[Motion]:
    """A motion is `disturbed` by noise or by other dots."""
    if not equation.has_axial_rates:
        return Cartesian if isinstance(symmetry, Planar) else Coordinates
    if disturbed or not _is_axial(equation, drive):
        return RotatingFrame
    return Polar if fixed_steps else LogPolar


def _is_axial(equation: Equation, drive: Drive) -> bool:
    return equation.basis.is_axial_under(dict.fromkeys(waveforms_of(drive), 1.0))


def fastest_axial_rate(equation: Equation, currents: Array) -> Array:
    """The largest |ṡ/s| of a small orbit, with no current or under any of these, in A/m²."""

    def growth(current: Array) -> Array:
        return equation.axial_rates(0.0, equation.scaled({"J": current})).growth

    return jnp.max(jnp.abs(jax.vmap(growth)(jnp.append(currents, 0))))


def _in_polar_form(position: Vector, velocity: Vector, quadrants: Array) -> PolarPosition:
    """The count of `quadrants` tells the angle's whole turns."""
    x, y, *_ = position
    vx, vy, *_ = velocity
    square = x**2 + y**2
    x = jnp.where(square > 0, x, x + _OFF_CENTRE)
    angle = jnp.arctan2(y, x)
    turns = jnp.round((quadrants + 0.5) / 4 - angle / (2 * math.pi))
    return PolarPosition(
        jnp.sqrt(x**2 + y**2), angle + 2 * math.pi * turns, ratio_where(square > 0, x * vy - y * vx, square)
    )


class Coordinates(Motion):
    """y = q, for any equation."""

    @classmethod
    def start_from(cls, q: Vector) -> Start:
        return Start(tuple(q), 0.0)

    def start(self) -> OdeState:
        q = self.equation.undeformed(self.origin, self.forcing(self.t0).inputs)
        return OdeState(self.t0, tuple(q))

    def coordinates(self, t: Array, y: Variables) -> Vector:
        return y

    def derivative(self, forcing: Forcing, y: Variables) -> Variables:
        return tuple(self.equation.velocity(y, forcing.inputs, forcing.force))

    def position(self, forcing: Forcing, state: OdeState) -> PolarPosition | None:
        return None

    @property
    def gyration_to_resolve(self) -> Array:
        return _HARMONICS * self.equation.free_rates.omega

    def shortest_motion(self, seconds: Span) -> Array:
        """The rates at rest say little of a wall, which a field spins and which noise carries far away."""
        equation, n = self.equation, self.equation.n
        rest = jnp.array(equation.basis.rest, float)
        half_widths = equation.half_widths
        lengths = at_most(half_widths, 1)  # over which the coefficients change: the valid range, or a radian
        inputs = self._extreme_inputs(seconds)

        def fastest_rate(shares: Array) -> Array:
            q = list(rest.at[:n].add(shares * half_widths))
            velocities = jax.vmap(lambda u: small.as_array(equation.velocity(q, u)[:n]))(inputs)
            is_inside = equation.basis.squared_distance(q) <= 1
            return jnp.where(is_inside, jnp.max(jnp.abs(velocities) / lengths[None]), 0)

        samples = jnp.array(list(itertools.product(_SHARES, repeat=n)))
        period = math.pi / jnp.max(jax.lax.map(fastest_rate, samples))  # of sin 2φ, if φ turns at that rate
        if self.bath is None:
            return period
        # ⟨δq²⟩ = 2 k_B T μ dt
        mobility = equation.mobility(list(rest), {})
        diffusion = self.bath.energy * jnp.abs(small.as_array([mobility[i][i] for i in range(n)]))
        step = jnp.min((_LARGEST_KICK * lengths) ** 2 / (2 * diffusion))
        return at_most(period, STEPS_PER_PERIOD * step)

    def _extreme_inputs(self, seconds: Span) -> dict[str, Array]:
        """Each input in turn at its least and at its greatest, while the others are idle."""
        waveforms = waveforms_of(self.drive)
        ranges = self.equation.scaled({name: jnp.stack(extremes(waveforms[name], *seconds)) for name in waveforms})
        turns = np.eye(len(ranges))
        return {
            name: jnp.outer(turn, jnp.asarray(ranges[name])).ravel() for name, turn in zip(ranges, turns, strict=True)
        }


class Cartesian(Coordinates):
    """y = q, which starts with a position. Its turns about the dot's centre are counted."""

    @classmethod
    def start_from(cls, q: Vector) -> Start:
        return Motion.start_from(q)

    def start(self) -> OdeState:
        position = turned(self.origin[:2], jnp.cos(self.phi0), jnp.sin(self.phi0))
        q = self.equation.undeformed((*position, *self.origin[2:]), self.forcing(self.t0).inputs)
        return OdeState(self.t0, tuple(q), jnp.floor(self.phi0 / (math.pi / 2)))

    def position(self, forcing: Forcing, state: OdeState) -> PolarPosition:
        slopes = self.derivative(forcing, state.y)
        position, velocity = jax.jvp(lambda y: self.measured(forcing, y), (state.y,), (slopes,))
        return _in_polar_form(position, velocity, state.memory)


class _Rotating(Motion):
    """y ends with ψ = θ − φ0 − ω0 (t − t0), which stays small enough for float32. θ turns at the axial rate ω."""

    @property
    def omega0(self) -> Array:
        return self.equation.sense * self.equation.free_rates.omega

    def theta(self, t: Array, y: Variables) -> Array:
        return self.phi0 + self.omega0 * (t - self.t0) + y[-1]

    def frame(self, t: Array, y: Variables) -> tuple[Array, Array]:
        """cos θ and sin θ."""
        turns = self.theta(t, y) / (2 * math.pi)
        return cosine_of_cycles(turns), sine_of_cycles(turns)

    @property
    def is_axial(self) -> bool:
        return _is_axial(self.equation, self.drive)

    @property
    def has_short_slope(self) -> bool:
        return self.is_axial

    @property
    def gyration_to_resolve(self) -> Array:
        return jnp.zeros(()) if self.is_axial else jnp.abs(self.omega0)

    def fastest_decay(self, seconds: Span) -> Array:
        return fastest_axial_rate(self.equation, jnp.stack(extremes(self.drive.current, *seconds)))


class Polar(_Rotating):
    """y = (s, ψ), for forces with the disc's symmetry. Neither rate depends on the angle."""

    longest_overshoot = math.inf  # its steps span many turns

    def start(self) -> OdeState:
        return OdeState(self.t0, (self.origin[0], jnp.zeros(())))

    def radius(self, y: Variables) -> Array:
        return jnp.asarray(y[0])

    def squared_distance(self, y: Variables) -> Array:
        return self.equation.basis.squared_distance((self.radius(y), 0.0))

    def coordinates(self, t: Array, y: Variables) -> Vector:
        return [self.radius(y) * part for part in self.frame(t, y)]

    def derivative(self, forcing: Forcing, y: Variables) -> Variables:
        s, _ = y
        growth, omega = together(*self.equation.axial_rates(s**2, forcing.inputs))
        return s * growth, omega - self.omega0

    def position(self, forcing: Forcing, state: OdeState) -> PolarPosition:
        s = self.radius(state.y)
        return PolarPosition(s, self.theta(state.t, state.y), self.equation.axial_rates(s**2, forcing.inputs).omega)


class LogPolar(Polar):
    """y = (ln s/s0, ψ). Error control then follows an orbit that dies away and grows back."""

    def start(self) -> OdeState:
        return OdeState(self.t0, (jnp.zeros(()), jnp.zeros(())))

    def radius(self, y: Variables) -> Array:
        return self.origin[0] * jnp.exp(at_most(y[0], _LARGEST_LOGARITHM))

    def derivative(self, forcing: Forcing, y: Variables) -> Variables:
        growth, omega = self.equation.axial_rates(self.radius(y) ** 2, forcing.inputs)
        return growth, omega - self.omega0


class RotatingFrame(_Rotating):
    """y = (x, y, ψ) with X + iY = (x + iy) exp(iθ), for a field, noise or other dots. It is regular at s = 0.

    The frame turns as the position would without them, so x and y change only as fast as they act.
    """

    def start(self) -> OdeState:
        return OdeState(self.t0, (*self.origin, jnp.zeros(())), jnp.zeros(()))

    def coordinates(self, t: Array, y: Variables) -> Vector:
        return turned(y[:2], *self.frame(t, y))

    def derivative(self, forcing: Forcing, y: Variables) -> Variables:
        position = y[:2]
        growth, omega = together(*self.equation.axial_rates(y[0] ** 2 + y[1] ** 2, forcing.inputs))
        if self.is_axial and not forcing.force:
            return growth * y[0], growth * y[1], omega - self.omega0
        cos, sin = self.frame(forcing.t, y)
        in_the_laboratory = self.equation.velocity(turned(position, cos, sin), forcing.inputs, forcing.force)
        vx, vy = turned(in_the_laboratory, cos, -sin)
        return vx + omega * y[1], vy - omega * y[0], omega - self.omega0

    def position(self, forcing: Forcing, state: OdeState) -> PolarPosition:
        vx, vy, psi_rate = self.derivative(forcing, state.y)
        s, angle, rate = _in_polar_form(state.y, (vx, vy), state.memory)
        return PolarPosition(s, self.theta(state.t, state.y) + angle, self.omega0 + psi_rate + rate)
