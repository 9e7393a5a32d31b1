"""The equation under a drive, as an ODE in coordinates in which the gyration itself needs no steps."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..drives import Drive, Waveform
from ..series import sine_of_cycles
from .equation import CURRENT_UNIT, TIME_UNIT, Equation, scale

State = tuple[Array, ...]


class Forcing(NamedTuple):
    """The drive at one time."""

    t: Array
    j: Array
    field: Array  # Bx + i By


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
    def derivative(self, forcing: Forcing, y: State) -> State: ...

    @abc.abstractmethod
    def power(self, y: State) -> Array:
        """p = s² of the state."""

    @abc.abstractmethod
    def observe(self, forcing: Forcing, y: State) -> tuple[Array, Array, Array]:
        """s, the angle by which the core leads θ, and φ̇."""

    @property
    def omega0(self) -> Array:
        return jax.lax.stop_gradient(self.equation.rates(jnp.zeros(()), jnp.zeros(()))[1])

    def theta(self, t: Array, y: State) -> Array:
        return self.phi0 + self.omega0 * (t - self.t0) + y[-1]

    def forcing(self, t: Array) -> Forcing:
        drive = self.drive
        j, bx, by = (jnp.zeros(()) if w is None else w._at(t * TIME_UNIT) for w in (drive.current, drive.bx, drive.by))
        return Forcing(t, j / CURRENT_UNIT, jax.lax.complex(bx, by))

    def inside(self, y: State) -> Array:
        return self.power(y) <= self.equation.s_max**2

    @property
    def waveforms(self) -> list[Waveform]:
        return [w for w in (self.drive.current, self.drive.bx, self.drive.by) if w is not None]

    def next_break(self, t: Array) -> Array:
        return jnp.min(jnp.array([w._next_break(t * TIME_UNIT) for w in self.waveforms])) / TIME_UNIT

    def longest_step(self) -> Array:
        return jnp.min(jnp.array([w._longest_step() for w in self.waveforms])) / TIME_UNIT


class Polar(Motion):
    """The state (ln s/s0, ψ), for forces with the disc's symmetry. Neither rate depends on the angle."""

    def start(self) -> State:
        return jnp.zeros(()), jnp.zeros(())

    def radius(self, y: State) -> Array:
        return self.s0 * jnp.exp(jnp.minimum(y[0], 60))  # from s0 = 0 the logarithm grows without end

    def power(self, y: State) -> Array:
        return self.radius(y) ** 2

    def derivative(self, forcing: Forcing, y: State) -> State:
        growth, omega = self.equation.rates(self.power(y), forcing.j)
        return growth, omega - self.omega0

    def observe(self, forcing: Forcing, y: State) -> tuple[Array, Array, Array]:
        return self.radius(y), jnp.zeros(()), self.derivative(forcing, y)[1] + self.omega0


class Planar(Motion):
    """The state (Re w, Im w, ψ), where X + iY = R w exp(iθ), for a field or noise: it is regular at s = 0.

    The frame θ turns as the core would without them, so w changes only as fast as they push.
    """

    temperature: Any = None  # in K, or None for no noise

    @property
    def in_field(self) -> bool:
        return len(self.waveforms) > 1

    def start(self) -> State:
        return self.s0, jnp.zeros(()), jnp.zeros(())

    def power(self, y: State) -> Array:
        return y[0] ** 2 + y[1] ** 2

    def longest_step(self) -> Array:
        """A static field turns once per gyration in this frame, and must not be sampled in step with that."""
        return jnp.minimum(super().longest_step(), 2 * math.pi / jnp.abs(self.omega0))

    def derivative(self, forcing: Forcing, y: State) -> State:
        w, p, j = jax.lax.complex(y[0], y[1]), self.power(y), forcing.j
        growth, omega = self.equation.rates(p, j)
        velocity = scale(w, growth)
        if self.in_field:
            field = forcing.field * _phasor(-self.theta(forcing.t, y))
            velocity += self.equation.velocity(w, j, self.equation.zeeman_force(w, field))
        return velocity.real, velocity.imag, omega - self.omega0

    def kick(self, forcing: Forcing, y: State, dt: Array, normal: tuple[Array, Array]) -> State:
        """Add the Itô drift and the thermal displacement of a time `dt`, with variances 2 k_B T μ dt along r and φ."""
        w, p, energy = jax.lax.complex(y[0], y[1]), self.power(y), self.equation.boltzmann * self.temperature
        mu_rr, mu_phiphi, _ = self.equation.mobility(p, forcing.j)
        spread = jax.lax.complex(jnp.sqrt(mu_rr) * normal[0], jnp.sqrt(mu_phiphi) * normal[1])
        outward = jnp.where(p > 0, scale(w, 1 / jnp.sqrt(jnp.where(p > 0, p, 1))), 1)
        w += scale(outward * spread, _safe_sqrt(2 * energy * dt)) + scale(
            w * self.equation.mobility_divergence(p, forcing.j), energy * dt
        )
        return w.real, w.imag, y[2]

    def observe(self, forcing: Forcing, y: State) -> tuple[Array, Array, Array]:
        p, (da, db, dpsi) = self.power(y), self.derivative(forcing, y)
        lead = jnp.arctan2(y[1], jnp.where(p > 0, y[0], 1))
        return _safe_sqrt(p), lead, self.omega0 + dpsi + (y[0] * db - y[1] * da) / jnp.where(p > 0, p, 1)


def _phasor(angle: Array) -> Array:
    return jax.lax.complex(*(sine_of_cycles(angle / (2 * math.pi) + shift) for shift in (0.25, 0.0)))


def _safe_sqrt(x: Array) -> Array:
    """With a slope of zero, and not infinity, at zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)
