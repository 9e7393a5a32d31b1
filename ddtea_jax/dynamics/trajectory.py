"""A predicted path of the core."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..thiele.status import Status, summarize


class Trajectory(eqx.Module):
    """The core at the times `t`, in s. A batch adds its axes in front of all but `t`.

    Attributes:
        s, phi: the orbit's radius over the disc's, and the unwrapped angle in rad.
        frequency: P φ̇ / 2π, in Hz.
        status: a `Status`. Unless it is OK, `valid` is false from `end_time` on. There the values are held if the core
            left the valid range, and NaN if the solver failed.
    """

    t: Float[Array, " times"]
    s: Float[Array, "*batch times"]
    phi: Float[Array, "*batch times"]
    frequency: Float[Array, "*batch times"]
    status: Int[Array, "*batch"]
    end_time: Float[Array, "*batch"]
    radius: Float[Array, "*batch"]
    polarity: Float[Array, "*batch"]
    chirality: Float[Array, "*batch"]

    @property
    def x(self) -> Float[Array, "*batch times"]:
        """In m."""
        return self.radius[..., None] * self.s * jnp.cos(self.phi)

    @property
    def y(self) -> Float[Array, "*batch times"]:
        return self.radius[..., None] * self.s * jnp.sin(self.phi)

    @property
    def valid(self) -> Bool[Array, "*batch times"]:
        ok = self.status == Status.OK.value
        return ok[..., None] | (jnp.broadcast_to(self.t, self.s.shape) < self.end_time[..., None])

    def __repr__(self) -> str:
        return f"Trajectory(shape {self.s.shape}, {summarize(self.status)})"
