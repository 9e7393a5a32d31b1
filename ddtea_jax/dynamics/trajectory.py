"""A predicted path."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..thiele.status import Status, summarize


@jax.jit
def _cartesian(radius: Array, s: Array, phi: Array) -> dict[str, Array]:
    length = radius[..., None] * s
    return {"x": length * jnp.cos(phi), "y": length * jnp.sin(phi)}


class Trajectory(eqx.Module):
    """The texture at the times `t`, in s. A batch adds its axes in front of all but `t`.

    Attributes:
        s, phi: the orbit's radius over the disc's, and the unwrapped angle in rad.
        frequency: P φ̇ / 2π, in Hz. These three are None for a texture that does not gyrate.
        further: any other coordinates, by name and in SI units. `coordinates` has them all, and `units` pairs each
            of their names with its unit.
        polarity, polarities: that at the start and, through reversals, that at each time.
        status: a `Status`. Unless it is OK, `valid` is false from `end_time` on. There the values stay as they
            were if the core left the valid range, and are NaN if the solver failed.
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
    further: dict[str, Float[Array, "*batch times"]] = eqx.field(default_factory=dict, kw_only=True)
    polarities: Float[Array, "*batch times"] | None = eqx.field(default=None, kw_only=True)
    units: tuple[tuple[str, str], ...] = eqx.field(static=True, default=(), kw_only=True)

    @property
    def coordinates(self) -> dict[str, Float[Array, "*batch times"]]:
        if self.s is None:
            return self.further
        return _cartesian(self.radius, self.s, self.phi) | self.further

    @property
    def x(self) -> Float[Array, "*batch times"]:
        """In m."""
        return self.coordinates["x"]

    @property
    def y(self) -> Float[Array, "*batch times"]:
        return self.coordinates["y"]

    @property
    def valid(self) -> Bool[Array, "*batch times"]:
        ok = self.status == Status.OK.value
        return ok[..., None] | (jnp.broadcast_to(self.t, (*ok.shape, len(self.t))) < self.end_time[..., None])

    def __repr__(self) -> str:
        return f"Trajectory(shape {(*self.status.shape, len(self.t))}, {summarize(self.status)})"
