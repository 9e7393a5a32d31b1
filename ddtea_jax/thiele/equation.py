"""The equation of any texture in any n coordinates q, under any inputs u:

    Σⱼ (Gᵢⱼ + Dᵢⱼ) q̇ⱼ = −∂E/∂qᵢ + Fᵢ

It is the Landau-Lifshitz-Gilbert equation, projected on the tangents ∂m/∂qᵢ. G is antisymmetric, and D positive.
Each quantity is a polynomial in the inputs, and a `Basis` expands its coefficients in q. Lengths are in radii, time
in `TIME_UNIT`, energies in `ENERGY_UNIT`, and each input in its own scale.
"""

import abc
import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..drives.inputs import INPUTS
from ..drives.waveforms import Waveform
from ..support import small
from ..support.bounds import at_most
from ..support.small import Matrix, Scalar, Vector

Values = Mapping[str, Scalar]  # of inputs or parameters, by name


class Term(NamedTuple):
    """One coefficient of a quantity: "matrix" (G + D, by rows), "energy", "force", "magnetization" or another.

    It is multiplied by its `factors`. They name inputs, and parameters such as the damping or a vortex's polarity.
    """

    quantity: str
    factors: tuple[str, ...] = ()

    def amplitude(self, values: Values) -> Scalar:
        """The product of the factors. One that has no value is zero."""
        if not set(self.factors) <= values.keys():
            return 0.0
        return math.prod(values[name] for name in self.factors)

    def scaled(self, values: Values) -> tuple["Term", Scalar]:
        """The term without the factors that have values, and their product."""
        left = tuple(name for name in self.factors if name not in values)
        return Term(self.quantity, left), math.prod(values.get(name, 1) for name in self.factors)


class Basis(eqx.Module):
    """The coefficients as functions of q, and the region in which they hold."""

    @abc.abstractmethod
    def evaluate(self, quantity: str, q: Vector, u: Values) -> Vector:
        """The quantity's components."""

    @abc.abstractmethod
    def squared_distance(self, q: Vector) -> Array:
        """0 at rest and 1 at the edge of the valid region. It grows as the square of the distance."""

    @property
    @abc.abstractmethod
    def rest(self) -> Vector:
        """The coordinates with no input."""

    def axial_balance(self, p: Scalar, u: Values) -> tuple[Matrix, Vector] | None:
        """Along r and φ at s² = p, the matrix and the force over s. None if the basis lacks the disc's symmetry.

        Forces that lack it are left out: to first order they cancel over a turn.
        """
        return None

    def is_axial(self, u: Values) -> bool:
        """Whether `axial_balance` is the whole balance under these inputs."""
        return False

    def total_inputs(self, u: Values) -> Values:
        """The inputs, with any that the dot adds of its own."""
        return u


class _Biased(Basis):
    basis: Basis
    constants: Values

    def evaluate(self, quantity: str, q: Vector, u: Values) -> Vector:
        return self.basis.evaluate(quantity, q, {**u, **self.constants})

    def squared_distance(self, q: Vector) -> Array:
        return self.basis.squared_distance(q)

    @property
    def rest(self) -> Vector:
        return self.basis.rest


class Equation(eqx.Module):
    """What everything after the model asks of it. A solver calls some methods often, so they are traced only once.

    Attributes:
        gyrates: whether the first two coordinates are a position that circles about its rest.
        undriven: the device's own value of any input that has one, in SI units.
    """

    basis: Basis
    gyrates: bool = eqx.field(static=True)
    undriven: Values = eqx.field(default_factory=dict)
    has_alignment: bool = eqx.field(static=True, default=False)

    def inputs(self, waveforms: Mapping[str, Waveform], t: Array) -> dict[str, Array]:
        """u at the time t, in s."""
        return self.scaled({name: own._at(t) for name, own in waveforms.items()})

    def scaled(self, whole: Mapping[str, Array]) -> dict[str, Array]:
        """u, from the inputs' whole values in SI units."""
        whole = dict(whole)
        changes = whole | {name: whole[name] - own for name, own in self.undriven.items() if name in whole}
        return {name: change * (1 / INPUTS[name].scale) for name, change in changes.items()}

    def under(self, u: Values) -> "Equation":
        """With some inputs held constant."""
        return dataclasses.replace(self, basis=_Biased(self.basis, u)) if u else self

    def matrix(self, q: Vector, u: Values) -> Matrix:
        entries, n = self.basis.evaluate("matrix", q, u), len(q)
        return [entries[first : first + n] for first in range(0, n * n, n)]

    def energy(self, q: Vector, u: Values) -> Array:
        return jnp.asarray(self.basis.evaluate("energy", q, u)[0], float)

    def force(self, q: Vector, u: Values) -> Vector:
        slopes = jax.grad(self.energy)([jnp.asarray(part, float) for part in q], u)
        return [push - slope for push, slope in zip(self.basis.evaluate("force", q, u), slopes, strict=True)]

    def magnetization(self, q: Vector, u: Values) -> Vector:
        """⟨m⟩."""
        return self.basis.evaluate("magnetization", q, u)

    def readout(self, q: Vector, u: Values) -> Vector:
        """⟨m⟩, and then ⟨m·p⟩ over the current's path if the polariser or the current varies."""
        return *self.magnetization(q, u), self.basis.evaluate("alignment", q, u)[0] if self.has_alignment else 0.0

    def measured(self, q: Vector, u: Values) -> Vector:
        """Where the texture is found, once the fields have deformed the state at q."""
        shift = self.basis.evaluate("shift", q, u)
        return [own if small.is_zero(by) else own - by for own, by in itertools.zip_longest(q, shift, fillvalue=0.0)]

    def undeformed(self, found: Vector, u: Values) -> Vector:
        """The inverse of `measured`."""
        q = found
        for _ in range(2):
            q = [wanted + (own - now) for own, wanted, now in zip(q, found, self.measured(q, u), strict=True)]
        return q

    @jax.jit
    def velocity(self, q: Vector, u: Values, push: Vector = ()) -> Vector:
        """q̇, with a further force `push` on the first coordinates."""
        force = list(self.force(q, u))
        for i, part in enumerate(push):
            force[i] += part
        return small.solve(self.matrix(q, u), force)

    def mobility(self, q: Vector, u: Values) -> Matrix:
        """μ, the inverse of the matrix."""
        matrix, axes = self.matrix(q, u), range(len(q))
        columns = [small.solve(matrix, [float(i == k) for i in axes]) for k in axes]
        return list(zip(*columns, strict=True))

    @jax.jit
    def axial_rates(self, p: Scalar, u: Values) -> Vector | None:
        """Γ = ṡ/s and ω = φ̇ at s² = p, where the basis has the disc's symmetry."""
        balance = self.basis.axial_balance(p, u)
        return balance and small.solve(*balance)

    @property
    def sense(self) -> Array:
        """+1 if free gyration is anticlockwise, and −1 if it is clockwise."""
        return jnp.sign(jax.lax.stop_gradient(-self.matrix(self.basis.rest, {})[0][1]))

    @property
    def free_rates(self) -> tuple[Array, Array]:
        """Of small free motion: the mean rate of decay, and a bound on the angular frequency."""
        still = jax.lax.stop_gradient(self)
        if rates := still.axial_rates(0.0, {}):
            return -jnp.asarray(rates[0]), jnp.abs(rates[1])
        rest = jnp.array(still.basis.rest, float)
        jacobian = jax.jacfwd(lambda q: jnp.stack(still.velocity(list(q), {})))(rest)
        return -jnp.trace(jacobian) / len(rest), jnp.sqrt(jnp.abs(jnp.sum(jacobian * jacobian.T)) / 2)

    def edge_along(self, cos: Scalar, sin: Scalar) -> Array:
        """How far the valid region reaches from the rest, in a direction in the plane of the first two coordinates."""
        x, y, *others = self.basis.rest
        return self.basis.squared_distance((x + cos, y + sin, *others)) ** -0.5

    @property
    def extents(self) -> Array:
        """How far the valid region reaches along the first two coordinates. An angle reaches at most half a turn."""
        along_x = (self.edge_along(1.0, 0.0) + self.edge_along(-1.0, 0.0)) / 2
        along_y = (self.edge_along(0.0, 1.0) + self.edge_along(0.0, -1.0)) / 2
        return at_most(jnp.stack([along_x, along_y]), math.pi)
