"""The equation under a drive, as an ODE in coordinates in which the gyration itself needs no steps."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..drives.drive import Drive, has_in_plane_field, waveforms_of
from ..support.numerics import cosine_of_cycles, ratio_where, safe_sqrt, sine_of_cycles
from ..thiele.equation import CURRENT_UNIT, TIME_UNIT, Equation

State = tuple[Array, ...]


class Forcing(NamedTuple):
    """The drive at one time."""

    t: Array
    j: Array
    field: tuple[Array, Array] | None = None  # Bx and By


class Motion(eqx.Module):
    """The last component of a state is the angle ψ = θ − φ0 − ω0 (t − t0), which stays small enough for float32."""

    equation: Equation
    drive: Drive
    s0: Array
    phi0: Array
    t0: Array

    @abc.abstractmethod
    def start(self) -> State: ...

    @abc.abstractmethod
    def derivative(self, forcing: Forcing, state: State) -> State: ...

    @abc.abstractmethod
    def power(self, state: State) -> Array:
        """p = s² of the state."""

    @abc.abstractmethod
    def observe(self, forcing: Forcing, states: State) -> tuple[Array, Array, Array]:
        """s, φ and φ̇ along a path."""

    @property
    def omega0(self) -> Array:
        return jax.lax.stop_gradient(self.equation.rates(jnp.zeros(()), jnp.zeros(()))[1])

    def theta(self, t: Array, state: State) -> Array:
        return self.phi0 + self.omega0 * (t - self.t0) + state[-1]

    def forcing(self, t: Array) -> Forcing:
        drive = self.drive
        j, bx, by = (jnp.zeros(()) if w is None else w._at(t * TIME_UNIT) for w in (drive.current, drive.bx, drive.by))
        return Forcing(t, j / CURRENT_UNIT, (bx, by) if has_in_plane_field(drive) else None)

    def inside(self, state: State) -> Array:
        return self.power(state) <= self.equation.s_max**2

    def next_break(self, t: Array) -> Array:
        return jnp.min(jnp.array([w._next_break(t * TIME_UNIT) for w in waveforms_of(self.drive)])) / TIME_UNIT

    def longest_step(self) -> Array:
        return jnp.min(jnp.array([w._longest_step() for w in waveforms_of(self.drive)])) / TIME_UNIT


class Polar(Motion):
    """The state (s, ψ), for forces with the disc's symmetry. Neither rate depends on the angle."""

    def start(self) -> State:
        return self.s0, jnp.zeros(())

    def radius(self, state: State) -> Array:
        return state[0]

    def power(self, state: State) -> Array:
        return self.radius(state) ** 2

    def derivative(self, forcing: Forcing, state: State) -> State:
        growth, omega = self.equation.rates(self.power(state), forcing.j)
        return state[0] * growth, omega - self.omega0

    def observe(self, forcing: Forcing, states: State) -> tuple[Array, Array, Array]:
        _, omega = jax.vmap(self.equation.rates)(self.power(states), forcing.j)
        return self.radius(states), self.theta(forcing.t, states), omega


class LogPolar(Polar):
    """The state (ln s/s0, ψ). Error control then follows an orbit that dies away and grows back."""

    def start(self) -> State:
        return jnp.zeros(()), jnp.zeros(())

    def radius(self, state: State) -> Array:
        return self.s0 * jnp.exp(jnp.minimum(state[0], 60))  # from s0 = 0 the logarithm grows without end

    def derivative(self, forcing: Forcing, state: State) -> State:
        growth, omega = self.equation.rates(self.power(state), forcing.j)
        return growth, omega - self.omega0


class Planar(Motion):
    """The state (x, y, ψ), where X + iY = R (x + iy) exp(iθ), for a field or noise: it is regular at s = 0.

    The frame θ turns as the core would without them, so x and y change only as fast as they push.
    """

    temperature: Any = None  # in K, or None for no noise

    def start(self) -> State:
        return self.s0, jnp.zeros(()), jnp.zeros(())

    def power(self, state: State) -> Array:
        return state[0] ** 2 + state[1] ** 2

    def longest_step(self) -> Array:
        """A static field turns once per gyration in this frame, and must not be sampled in step with that."""
        return jnp.minimum(super().longest_step(), 2 * math.pi / jnp.abs(self.omega0))

    def derivative(self, forcing: Forcing, state: State) -> State:
        x, y, _ = state
        growth, omega = self.equation.rates(self.power(state), forcing.j)
        if forcing.field is None:
            return growth * x, growth * y, omega - self.omega0
        turns = self.theta(forcing.t, state) / (2 * math.pi)
        field = _turned(forcing.field, cosine_of_cycles(turns), -sine_of_cycles(turns))
        vx, vy = self.equation.velocity_in_field(x, y, forcing.j, *field)
        return growth * x + vx, growth * y + vy, omega - self.omega0

    def kick(self, forcing: Forcing, state: State, dt: Array, normal: tuple[Array, Array]) -> State:
        """Add the Itô drift and the thermal displacement of a time `dt`, with variances 2 k_B T μ dt along r and φ."""
        (x, y, psi), p = state, self.power(state)
        heat = self.equation.boltzmann * self.temperature * dt
        mu_rr, mu_phiphi, _ = self.equation.mobility(p, forcing.j)
        drift_r, drift_phi = self.equation.mobility_divergence(p, forcing.j)
        s, spread = safe_sqrt(p), safe_sqrt(2 * heat)
        radial = heat * s * drift_r + spread * jnp.sqrt(mu_rr) * normal[0]
        azimuthal = heat * s * drift_phi + spread * jnp.sqrt(mu_phiphi) * normal[1]
        dx, dy = _turned((radial, azimuthal), jnp.where(p > 0, ratio_where(p > 0, x, s), 1), ratio_where(p > 0, y, s))
        return x + dx, y + dy, psi

    def observe(self, forcing: Forcing, states: State) -> tuple[Array, Array, Array]:
        (x, y, _), p = states, self.power(states)
        vx, vy, turning = jax.vmap(self.derivative)(forcing, states)
        lead = jnp.unwrap(jnp.arctan2(y, jnp.where(p > 0, x, 1)))  # of the core over the frame
        omega = self.omega0 + turning + ratio_where(p > 0, x * vy - y * vx, p)
        return safe_sqrt(p), self.theta(forcing.t, states) + lead, omega


def _turned(vector: tuple[Array, Array], cos: Array, sin: Array) -> tuple[Array, Array]:
    return vector[0] * cos - vector[1] * sin, vector[0] * sin + vector[1] * cos
