"""The equation of any texture in any n coordinates q, under any inputs u:

    Σⱼ (Gᵢⱼ + Dᵢⱼ) q̇ⱼ = −∂E/∂qᵢ + Fᵢ

It is the Landau-Lifshitz-Gilbert equation, projected on the tangents ∂m/∂qᵢ. G is antisymmetric, and D positive.
Each quantity is a polynomial in the inputs, and a `Basis` expands its coefficients in q. Lengths are in radii, time
in `TIME_UNIT`, energies in `ENERGY_UNIT`, and each input in its scale.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..bases.basis import Balance, Basis, Values
from ..drives.inputs import INPUTS
from ..drives.waveforms import Waveform
from ..support import small
from ..support.arrays import Floats, Scalar
from ..support.bounds import at_least, at_most
from ..support.small import Matrix, Vector

_INVERSE_ITERATIONS = 2  # the shift hardly varies with q, so each one gains two digits


class FreeRates(NamedTuple):
    """Of small motion about the equilibrium, with no input."""

    decay: Array  # the mean over the coordinates
    omega: Array  # about the highest angular frequency


class AxialRates(NamedTuple):
    growth: Scalar  # Γ = ṡ/s
    omega: Scalar  # φ̇


class _UnderConstantInputs(Basis):
    basis: Basis
    constants: Values

    def evaluate(self, quantity: str, q: Vector, u: Values) -> Vector:
        return self.basis.evaluate(quantity, q, {**u, **self.constants})

    def balance(self, q: Vector, u: Values) -> Balance:
        return self.basis.balance(q, {**u, **self.constants})

    def squared_distance(self, q: Vector) -> Array:
        return self.basis.squared_distance(q)

    @property
    def rest(self) -> Vector:
        return self.basis.rest


class Equation(eqx.Module):
    """What everything after the model asks of it. A solver calls some methods often, so they are traced only once.

    Attributes:
        n: the number of the texture's coordinates. Any further ones are linear spin waves.
        undriven: the device's value of any input that has one, in SI units.
        has_alignment: whether the polariser or the current varies, so that the basis has ⟨m·p⟩.
    """

    basis: Basis
    n: int = eqx.field(static=True)
    undriven: Values = eqx.field(default_factory=dict)
    has_alignment: bool = eqx.field(static=True, default=False)

    def inputs(self, waveforms: Mapping[str, Waveform], t: Array) -> dict[str, Floats]:
        """u at the time t, in s."""
        return self.scaled({name: waveform._at(t) for name, waveform in waveforms.items()})

    def scaled(self, inputs: Mapping[str, Floats]) -> dict[str, Floats]:
        """u, from the inputs' whole values in SI units."""
        u = {}
        for name, value in inputs.items():
            change = value - self.undriven[name] if name in self.undriven else value
            u[name] = change * (1 / INPUTS[name].scale)
        return u

    def ready_for(self, inputs: Iterable[str]) -> "Equation":
        """For a loop under these inputs."""
        return dataclasses.replace(self, basis=self.basis.ready_for(inputs))

    def under(self, u: Values) -> "Equation":
        """With some inputs constant."""
        return dataclasses.replace(self, basis=_UnderConstantInputs(self.basis, u)) if u else self

    def matrix(self, q: Vector, u: Values) -> Matrix:
        """G + D."""
        return small.as_rows(self.basis.evaluate("matrix", q, u))

    def energy(self, q: Vector, u: Values) -> Array:
        return jnp.asarray(self.basis.evaluate("energy", q, u)[0], float)

    @jax.jit
    def force(self, q: Vector, u: Values) -> Vector:
        """−∂E/∂q + F."""
        return self.basis.balance(q, u).force

    @jax.jit
    def velocity(self, q: Vector, u: Values, external: Vector = ()) -> Vector:
        """q̇, with an `external` force on the first coordinates."""
        balance = self.basis.balance(q, u)
        force = list(balance.force)
        for i, part in enumerate(external):
            force[i] += part
        return small.solve(small.as_rows(balance.matrix), force)

    def jacobian(self, q: Float[Array, " n"], u: Values) -> Float[Array, "n n"]:
        """∂q̇/∂q."""
        return jax.jacfwd(lambda q: small.as_array(self.velocity(list(q), u)))(q)

    def mobility(self, q: Vector, u: Values) -> Matrix:
        """μ = (G + D)⁻¹."""
        return small.inverse(self.matrix(q, u))

    def magnetization(self, q: Vector, u: Values) -> Vector:
        """⟨m⟩."""
        return self.basis.evaluate("magnetization", q, u)

    def readout(self, q: Vector, u: Values) -> Vector:
        """⟨m⟩, and then ⟨m·p⟩ over the current's path if the polariser or the current varies."""
        alignment = self.basis.evaluate("alignment", q, u)[0] if self.has_alignment else 0.0
        return *self.magnetization(q, u), alignment

    def measured(self, q: Vector, u: Values) -> Vector:
        """Where the texture is found, once the fields have deformed the state at q: q − shift(q, u)."""
        shift = self.basis.evaluate("shift", q, u)
        return [part if small.is_zero(by) else part - by for part, by in itertools.zip_longest(q, shift, fillvalue=0.0)]

    def undeformed(self, measured: Vector, u: Values) -> Vector:
        """The inverse of `measured`, by iterating q = measured + shift(q)."""
        q = measured
        for _ in range(_INVERSE_ITERATIONS):
            shift = small.difference(q, self.measured(q, u))
            q = small.total(measured, shift)
        return q

    @jax.jit
    def axial_rates(self, p: Scalar, u: Values) -> AxialRates:
        """At s² = p, for an equation that `has_axial_rates`."""
        balance = self.basis.axial_balance(p, u)
        assert balance is not None
        return AxialRates(*small.solve(*balance))

    @property
    def has_axial_rates(self) -> bool:
        """Whether the basis has the disc's symmetry."""
        return self.basis.axial_balance(0.0, {}) is not None

    @property
    def sense(self) -> Array:
        """+1 if free gyration is anticlockwise, and −1 if it is clockwise."""
        gyrotropic = self.matrix(self.basis.rest, {})[0][1]
        return jnp.sign(jax.lax.stop_gradient(-gyrotropic))

    @property
    def free_rates(self) -> FreeRates:
        """From traces of the Jacobian A, whose eigenvalues are −Γ ± iω.

        tr A = −Σ Γ, and for weak damping tr A² = −Σ ω². A third coordinate that only relaxes adds its Γ² to that, and
        may cancel it. In tr A⁴ = Σ ω⁴ it cannot.
        """
        equation = jax.lax.stop_gradient(self)
        if equation.has_axial_rates:
            growth, omega = equation.axial_rates(0.0, {})
            return FreeRates(-jnp.asarray(growth), jnp.abs(omega))
        jacobian = equation.jacobian(jnp.array(equation.basis.rest, float), {})
        omega = jnp.sqrt(jnp.abs(jnp.sum(jacobian * jacobian.T)) / 2)
        if self.n > 2:
            square = jnp.matmul(jacobian, jacobian, precision="highest")
            omega = at_least(omega, (jnp.abs(jnp.sum(square * square.T)) / 2) ** 0.25)
        return FreeRates(-jnp.trace(jacobian) / len(jacobian), omega)

    def boundary_along(self, *direction: Scalar) -> Array:
        """From the equilibrium to the boundary of the valid region, along a unit vector in the first coordinates."""
        rest = self.basis.rest
        one_step = small.total(rest[: len(direction)], direction)
        return self.basis.squared_distance((*one_step, *rest[len(direction) :])) ** -0.5

    @property
    def half_widths(self) -> Float[Array, " n"]:
        """Of the valid region along each of the texture's coordinates. An angle's is at most half a turn."""
        units = np.eye(self.n)
        widths = [self.boundary_along(*unit.tolist()) + self.boundary_along(*(-unit).tolist()) for unit in units]
        return at_most(jnp.stack(widths) / 2, math.pi)
