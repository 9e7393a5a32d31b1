"""Spin-wave modes as further coordinates, on top of any other basis.

In the resting state's normal coordinates the modes a are linear oscillators, and the texture's own equation is that of
a guiding centre Q. The texture itself is at Q + S a, which is its inertia. The other basis already holds each mode's
static response, so only the rest of a counts in ⟨m⟩.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...devices.device import Device
from ...support import small
from ...support.batching import Numbers, as_floats
from ...support.small import Vector, inner
from ...textures.texture import Coordinate
from ..equation import Basis, Term, Values
from .expansion import Expansion, with_parameters


class SpinWaves(eqx.Module):
    """Constant matrices over the modes' coordinates: "matrix", "stiffness", "force", "magnetization" and "shift"."""

    terms: dict[Term, Numbers] = eqx.field(metadata={"rank": 2})

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        modes = range(1, np.shape(self.terms[Term("shift")])[-1] // 2 + 1)
        return tuple(Coordinate(f"{part}{number}", "1") for number in modes for part in "ab")

    def rescaled(self, factors: Values) -> "SpinWaves":
        return SpinWaves(
            {term: own * as_floats(term.scaled(factors)[1])[..., None, None] for term, own in self.terms.items()}
        )


class _Ringing(Basis):
    """Asked with the texture's own coordinates alone, it answers as if the modes followed the inputs."""

    slow: Basis
    waves: SpinWaves

    @property
    def rest(self) -> Vector:
        return *self.slow.rest, *[0.0] * len(self.waves.coordinates)

    def _sum(self, quantity: str, u: Values) -> Array:
        parts = [term.amplitude(u) * own for term, own in self.waves.terms.items() if term.quantity == quantity]
        return sum(parts[1:], parts[0])

    def _times(self, quantity: str, vector: Vector) -> list[Array]:
        return [inner(list(row), vector) for row in self._sum(quantity, {})]

    def _centre(self, q: Vector) -> Vector:
        return (
            q if len(q) == 2 else [own - shift for own, shift in zip(q[:2], self._times("shift", q[2:]), strict=True)]
        )

    def squared_distance(self, q: Vector) -> Array:
        return self.slow.squared_distance(self._centre(q))

    def total_inputs(self, u: Values) -> Values:
        return self.slow.total_inputs(u)

    def evaluate(self, quantity: str, q: Vector, u: Values) -> Vector:
        slow, a = self.slow.evaluate(quantity, self._centre(q), u), q[2:]
        if not len(a):
            return slow
        shift, force = self._sum("shift", u), list(self._sum("force", u)[0])
        if quantity == "matrix":
            to_centre, own = jnp.hstack([jnp.eye(2), -shift]), jnp.array(slow, float).reshape(2, 2)
            whole = jnp.einsum("ki,kl,lj->ij", to_centre, own, to_centre, precision="highest")
            return list(whole.at[2:, 2:].add(self._sum("matrix", u)).ravel())
        if quantity == "energy":
            return [slow[0] + inner(a, self._times("stiffness", a)) / 2]
        if quantity == "force":
            return [*slow, *(own - inner(list(column), slow) for own, column in zip(force, shift.T, strict=True))]
        if quantity == "magnetization":
            static = small.solve(list(self._sum("stiffness", u)), force)
            ringing = self._times("magnetization", [own - part for own, part in zip(a, static, strict=True)])
            return [own + part for own, part in zip(slow, ringing, strict=True)]
        return slow


class WithSpinWaves(NamedTuple):
    """An expansion."""

    slow: Expansion
    waves: SpinWaves

    @property
    def inputs(self) -> set[str]:
        return self.slow.inputs

    @property
    def is_round(self) -> bool:
        return False

    @property
    def has_orbits(self) -> bool:
        return self.slow.has_orbits

    def basis(self, device: Device, parameters: Values) -> Basis:
        sums: dict[Term, Numbers] = {}
        for stored, (term, factor) in with_parameters(self.waves.terms, parameters).items():
            sums[term] = sums.get(term, 0) + factor * jnp.asarray(self.waves.terms[stored])
        return _Ringing(self.slow.basis(device, parameters), SpinWaves(sums))

    def holds_for(self, device: Device, sign: str) -> ArrayLike:
        return False

    def multipoles(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        return self.slow.multipoles(q)
