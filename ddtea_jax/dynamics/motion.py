"""The equation under a drive, as an ODE in coordinates in which the free gyration needs no steps."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ..drives.drive import Drive, has_in_plane_field, knots_in, waveforms_of
from ..support.numerics import cosine_of_cycles, ratio_where, safe_sqrt, sine_of_cycles
from ..thiele.equation import CURRENT_UNIT, TIME_UNIT, Equation, Pair, outward, turned

State = tuple[Array, ...]


class Forcing(NamedTuple):
    """The drive at one time."""

    t: Array
    j: Array
    field: Pair | None = None  # Bx and By
    force: Pair | None = None  # that of other oscillators


def margin(t: Array) -> Array:
    """A few roundings of a time."""
    return stop_gradient(4 * jnp.finfo(t.dtype).eps * jnp.abs(t) + 1e-20)


class Motion(eqx.Module):
    """What a solver needs. The state's angle is ψ = θ − φ0 − ω0 (t − t0), which stays small enough for float32."""

    equation: Equation
    drive: Drive
    s0: Array
    phi0: Array
    t0: Array

    @property
    def unrolled(self) -> bool:
        """Whether the derivative is short enough to compile for each stage of a step."""
        return False

    @abc.abstractmethod
    def start(self) -> State: ...

    @abc.abstractmethod
    def derivative(self, forcing: Forcing, state: State) -> State: ...

    @abc.abstractmethod
    def power(self, state: State) -> Array:
        """p = s² of the state."""

    @abc.abstractmethod
    def observe(self, forcing: Forcing, state: State) -> dict[str, Array]:
        """s, phi, and omega = φ̇."""

    def settle(self, forcing: Forcing, before: State, after: State) -> State:
        """Update what is counted step by step. `forcing` is that in the middle of the step."""
        return after

    def remember(self, t: Array, state: State) -> State:
        """Keep what a delay will need."""
        return state

    @property
    def free_rates(self) -> Pair:
        return stop_gradient(self.equation.rates(jnp.zeros(()), jnp.zeros(())))

    def theta(self, t: Array, psi: Array) -> Array:
        return self.phi0 + self.free_rates[1] * (t - self.t0) + psi

    def reach(self, state: State) -> Array:
        """0 at the centre, and 1 at the edge of the valid range."""
        return self.power(state) / self.equation.s_max**2

    def held(self, s: Array) -> Array:
        """The s of a core that has left the valid range."""
        return self.equation.s_max

    def forcing(self, t: Array, step: Pair | None = None) -> Forcing:
        """With a `step`, the drive is read just inside its ends, so that a jump there is seen from this side."""
        read, drive = t, self.drive
        if step is not None and self.knots():
            read += stop_gradient(jnp.clip(t, step[0] + margin(step[0]), step[1] - margin(step[1])) - t)
        parts = drive.current, drive.bx, drive.by
        j, bx, by = (jnp.zeros(()) if part is None else part._at(read * TIME_UNIT) for part in parts)
        return Forcing(t, j / CURRENT_UNIT, (bx, by) if has_in_plane_field(drive) else None)

    def knots(self) -> int:
        return knots_in(self.drive)

    def next_break(self, t: Array) -> Array:
        soon = (t + 2 * margin(t)) * TIME_UNIT
        return jnp.min(jnp.array([waveform._next_break(soon) for waveform in waveforms_of(self.drive)])) / TIME_UNIT

    def drive_scale(self, end: Array, jumps: bool) -> Array:
        """The drive's shortest period up to `end`."""
        span = self.t0 * TIME_UNIT, end * TIME_UNIT
        scales = [waveform._time_scale(*span, jumps) for waveform in waveforms_of(self.drive)]
        return stop_gradient(jnp.min(jnp.array(scales)) / TIME_UNIT)

    def time_scale(self, drive_scale: Array) -> Array:
        """The shortest period that steps must resolve. Four decay times count as one."""
        return jnp.minimum(drive_scale, 4 / jnp.abs(self.free_rates[0]))


class Polar(Motion):
    """The state (s, ψ), for forces with the disc's symmetry. Neither rate depends on the angle."""

    unrolled = True

    def start(self) -> State:
        return self.s0, jnp.zeros(())

    def radius(self, state: State) -> Array:
        return state[0]

    def power(self, state: State) -> Array:
        return self.radius(state) ** 2

    def derivative(self, forcing: Forcing, state: State) -> State:
        growth, omega = self.equation.rates(self.power(state), forcing.j)
        return state[0] * growth, omega - self.free_rates[1]

    def observe(self, forcing: Forcing, state: State) -> dict[str, Array]:
        _, omega = self.equation.rates(self.power(state), forcing.j)
        return {"s": self.radius(state), "phi": self.theta(forcing.t, state[1]), "omega": omega}


class LogPolar(Polar):
    """The state (ln s/s0, ψ). Error control then follows an orbit that dies away and grows back."""

    def start(self) -> State:
        return jnp.zeros(()), jnp.zeros(())

    def radius(self, state: State) -> Array:
        return self.s0 * jnp.exp(jnp.minimum(state[0], 40))  # from s0 = 0 the logarithm grows without end

    def derivative(self, forcing: Forcing, state: State) -> State:
        growth, omega = self.equation.rates(self.power(state), forcing.j)
        return growth, omega - self.free_rates[1]


class Planar(Motion):
    """X + iY = R (x + iy) exp(iθ), for a field or noise: it is regular at s = 0.

    The frame θ turns as the core would without them, so x and y change only as fast as they push. The state is
    (x, y, ψ, q, b): q counts the quadrants that (x, y) has passed through, and b is the largest B² so far.
    """

    temperature: Any = None  # in K, or None for no noise

    @property
    def pushed(self) -> bool:
        """Whether a force lacks the disc's symmetry."""
        return bool(has_in_plane_field(self.drive) or self.equation.torque_r or self.equation.bias)

    @property
    def unrolled(self) -> bool:
        return not self.pushed

    def start(self) -> State:
        return self.s0, *[jnp.zeros(())] * 4

    def power(self, state: State) -> Array:
        return state[0] ** 2 + state[1] ** 2

    def time_scale(self, drive_scale: Array) -> Array:
        """In this frame the gyration's frequency adds to a field's."""
        gyration = self.pushed * jnp.abs(self.free_rates[1]) / (2 * math.pi)
        return 1 / (1 / super().time_scale(drive_scale) + gyration)

    def derivative(self, forcing: Forcing, state: State) -> State:
        x, y, psi, *counts = state
        growth, omega = self.equation.rates(self.power(state), forcing.j)
        vx, vy = growth * x, growth * y
        if self.pushed or forcing.force:
            turns = self.theta(forcing.t, psi) / (2 * math.pi)
            frame = cosine_of_cycles(turns), sine_of_cycles(turns)
            push = self.equation.drift(x, y, forcing.j, forcing.field, frame, forcing.force)
            vx, vy = vx + push[0], vy + push[1]
        return vx, vy, omega - self.free_rates[1], *map(jnp.zeros_like, counts)

    def settle(self, forcing: Forcing, before: State, after: State) -> State:
        x, y, psi, *_ = after
        parts: Any = zip(forcing.field or (0.0, 0.0), self.equation.bias or (0.0, 0.0), strict=True)
        field = stop_gradient(sum((applied + bias) ** 2 for applied, bias in parts))
        return x, y, psi, quadrants(before[3], before[:2], (x, y)), jnp.maximum(before[4], field)

    def kick(self, forcing: Forcing, state: State, dt: Array, normal: Pair) -> State:
        """Add the Itô drift and the thermal displacement of a time `dt`, with variances 2 k_B T μ dt along r and φ."""
        (x, y, *rest), p = state, self.power(state)
        heat = self.equation.boltzmann * self.temperature * dt
        (mu_rr, mu_phiphi), drift = self.equation.diffusion(p, forcing.j)
        spread = safe_sqrt(2 * heat)
        dx, dy = turned((jnp.sqrt(mu_rr) * normal[0], jnp.sqrt(mu_phiphi) * normal[1]), *outward(x, y))
        drift_x, drift_y = turned(drift, x, y)
        return x + spread * dx + heat * drift_x, y + spread * dy + heat * drift_y, *rest

    def observe(self, forcing: Forcing, state: State) -> dict[str, Array]:
        (x, y, psi, passed, field), p = state, self.power(state)
        vx, vy, turning, *_ = self.derivative(forcing, state)
        return {
            "s": safe_sqrt(p),
            "phi": self.theta(forcing.t, psi) + unwrapped_angle(x, y, passed),
            "omega": self.free_rates[1] + turning + ratio_where(p > 0, x * vy - y * vx, p),
            "field": jnp.sqrt(stop_gradient(field)),
        }


def quadrants(passed: Array, before: State, after: State) -> Array:
    """The signed count of quadrants, after a straight move. Unlike an angle it needs no arctangent in each step."""
    (x0, y0), (x, y) = before, after
    quadrant = jnp.where(y >= 0, jnp.where(x >= 0, 0, 1), jnp.where(x < 0, 2, 3))
    change = quadrant - passed - 4 * jnp.floor((quadrant - passed + 1) / 4)
    return stop_gradient(passed + jnp.where((change == 2) & (x0 * y < y0 * x), -2, change))


def unwrapped_angle(x: Array, y: Array, passed: Array) -> Array:
    angle = jnp.arctan2(y, jnp.where(x**2 + y**2 > 0, x, 1))
    return angle + 2 * math.pi * jnp.round((passed + 0.5) / 4 - angle / (2 * math.pi))
