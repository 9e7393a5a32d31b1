"""The motion of a core in a dot of any shape."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ..support.numerics import ratio_where, safe_sqrt
from ..thiele.equation import Pair
from .motion import Forcing, Motion, State, quadrants, unwrapped_angle


class Cartesian(Motion):
    """The state (X, Y, q, b) of a `MapEquation` in the laboratory's frame, with q and b as in `Planar`."""

    equation: Any
    temperature: Any = None

    @property
    def free_rates(self) -> Pair:
        return stop_gradient(self.equation.free_rates)

    def start(self) -> State:
        x, y = self.s0 * jnp.cos(self.phi0), self.s0 * jnp.sin(self.phi0)
        return x, y, jnp.floor(self.phi0 / (math.pi / 2)), jnp.zeros(())

    def power(self, state: State) -> Array:
        return state[0] ** 2 + state[1] ** 2

    def reach(self, state: State) -> Array:
        return self.equation.maps.reach(state[0], state[1])

    def held(self, s: Array) -> Array:
        return s

    def time_scale(self, drive_scale: Array) -> Array:
        """No frame takes out the gyration here, so the steps resolve its fourth harmonic."""
        return 1 / (1 / drive_scale + 4 * jnp.abs(self.free_rates[1]) / (2 * math.pi))

    def derivative(self, forcing: Forcing, state: State) -> State:
        return *self.equation.velocity(state[0], state[1], forcing.j, forcing.field), jnp.zeros(()), jnp.zeros(())

    def settle(self, forcing: Forcing, before: State, after: State) -> State:
        field = stop_gradient(sum(part**2 for part in forcing.field or (0.0,)))
        return *after[:2], quadrants(before[2], before[:2], after[:2]), jnp.maximum(before[3], field)

    def kick(self, forcing: Forcing, state: State, dt: Array, normal: Pair) -> State:
        """The Itô drift k_B T ∇·μ dt, and a displacement with the covariance 2 k_B T μ_s dt."""
        heat, position = self.equation.boltzmann * self.temperature * dt, jnp.stack(state[:2])
        (xx, xy), (yx, yy) = self.equation.mobility(position, forcing.j)
        drift = jnp.trace(jax.jacfwd(self.equation.mobility)(position, forcing.j), axis1=1, axis2=2)
        shear = (xy + yx) / (2 * jnp.sqrt(xx))
        dx, dy = jnp.sqrt(xx) * normal[0], shear * normal[0] + jnp.sqrt(yy - shear**2) * normal[1]
        spread = safe_sqrt(2 * heat)
        return state[0] + spread * dx + heat * drift[0], state[1] + spread * dy + heat * drift[1], *state[2:]

    def observe(self, forcing: Forcing, state: State) -> dict[str, Array]:
        (x, y, passed, field), p = state, self.power(state)
        vx, vy, *_ = self.derivative(forcing, state)
        omega = ratio_where(p > 0, x * vy - y * vx, p)
        return {
            "s": safe_sqrt(p),
            "phi": unwrapped_angle(x, y, passed),
            "omega": omega,
            "field": jnp.sqrt(stop_gradient(field)),
        }
