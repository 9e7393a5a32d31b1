"""Spin-wave modes as further coordinates, on top of any other basis.

In the resting state's normal coordinates the modes a are linear oscillators, and the texture's equation is that of a
guiding centre Q. The texture itself is at q = Q + S a, which is its inertia. The other basis already holds each mode's
static response, so only the remainder of a counts in ⟨m⟩.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..support import small
from ..support.arrays import Floats
from ..support.small import Vector, inner
from ..textures.texture import Coordinate
from .basis import Basis, Term, Values, rescaled_terms, with_parameters


class SpinWaves(eqx.Module):
    """Constant matrices over the amplitudes a: "matrix", "stiffness", "force", "magnetization" and "shift" (S)."""

    terms: dict[Term, Float[Floats, "*batch rows modes"]] = eqx.field(metadata={"rank": 2})

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        """Two for each mode."""
        modes = np.shape(self.terms[Term("shift")])[-1] // 2
        return tuple(Coordinate(f"{part}{number}", "1") for number in range(1, modes + 1) for part in "ab")

    def rescaled(self, factors: Values) -> "SpinWaves":
        return SpinWaves(rescaled_terms(self.terms, factors, rank=2))

    def with_parameters(self, parameters: Values) -> "SpinWaves":
        return SpinWaves(with_parameters(self.terms, parameters))

    def matrix(self, quantity: str, u: Values) -> Float[Array, "rows modes"]:
        parts = [term.amplitude(u) * values for term, values in self.terms.items() if term.quantity == quantity]
        return jnp.asarray(sum(parts[1:], parts[0]))

    def product(self, quantity: str, a: Vector) -> Vector:
        """The quantity's matrix times the amplitudes a."""
        return [inner(list(row), a) for row in self.matrix(quantity, {})]


class SpinWaveBasis(Basis):
    """Asked with the texture's coordinates alone, it answers as if the modes followed the inputs."""

    slow: Basis
    waves: SpinWaves

    @property
    def rest(self) -> Vector:
        return *self.slow.rest, *[0.0] * len(self.waves.coordinates)

    def _split(self, q: Vector) -> tuple[Vector, Vector]:
        """The guiding centre Q = q − S a, and the amplitudes a."""
        n = len(self.slow.rest)
        texture, a = q[:n], q[n:]
        if not len(a):
            return texture, a
        return small.difference(texture, self.waves.product("shift", a)), a

    def squared_distance(self, q: Vector) -> Array:
        centre, _ = self._split(q)
        return self.slow.squared_distance(centre)

    def total_inputs(self, u: Values) -> Values:
        return self.slow.total_inputs(u)

    def evaluate(self, quantity: str, q: Vector, u: Values) -> Vector:
        centre, a = self._split(q)
        slow = self.slow.evaluate(quantity, centre, u)
        if not len(a):
            return slow
        match quantity:
            case "matrix":
                return self._matrix(slow, u)
            case "energy":
                return [slow[0] + inner(a, self.waves.product("stiffness", a)) / 2]
            case "force":
                return self._force(slow, u)
            case "magnetization":
                return self._magnetization(slow, a, u)
        return slow

    def _matrix(self, slow: Vector, u: Values) -> Vector:
        """Tᵀ M_Q T plus the modes' block, where T = ∂Q/∂(q, a) = (1, −S)."""
        shift = self.waves.matrix("shift", u)
        n = len(shift)
        jacobian = jnp.hstack([jnp.eye(n), -shift])
        of_the_centre = jnp.array(slow, float).reshape(n, n)
        whole = jnp.einsum("ki,kl,lj->ij", jacobian, of_the_centre, jacobian, precision="highest")
        whole = whole.at[n:, n:].add(self.waves.matrix("matrix", u))
        return list(whole.ravel())

    def _force(self, slow: Vector, u: Values) -> Vector:
        """(F_Q, F_a − Sᵀ F_Q)."""
        on_the_modes = list(self.waves.matrix("force", u)[0])
        reaction = [inner(list(column), slow) for column in self.waves.matrix("shift", u).T]
        return [*slow, *small.difference(on_the_modes, reaction)]

    def _magnetization(self, slow: Vector, a: Vector, u: Values) -> Vector:
        """⟨m⟩(Q) plus the part of a − K⁻¹ F_a, which is what rings."""
        force = list(self.waves.matrix("force", u)[0])
        static = small.solve(list(self.waves.matrix("stiffness", u)), force)
        ringing = self.waves.product("magnetization", small.difference(a, static))
        return small.total(slow, ringing)
