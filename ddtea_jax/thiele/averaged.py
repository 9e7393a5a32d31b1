"""A disc's coefficients for a dot of any shape: the means over its free orbits, which are the contours of its energy.

An orbit's s is the radius of the circle of equal area. The frequency k0/|G|, the loss and the work of the torque over a
turn are then those of the dot itself, to first order in the damping.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..bases import polar_terms as polar
from ..bases.basis import Values
from ..bases.polar_terms import PolarTerm, with_basic_terms
from ..bases.polynomial import EvenPolynomial
from ..support.arrays import Floats, Scalar
from ..support.compilation import jit_unoptimised
from ..support.constants import CURRENT_UNIT, ENERGY_UNIT, TIME_UNIT
from ..support.small import Vector, as_rows, inner
from .model import Model, equation_of, prepared

_ANGLES = np.linspace(0, 2 * np.pi, 64, endpoint=False)  # of the rays from the equilibrium
_SHARES = np.linspace(0, 1.1, 111)  # of the way to the boundary, on each ray
_AT_THE_BOUNDARY = 100  # the index of the share 1
_LEVELS = np.linspace(0.1, 1, 37)  # of √E on the orbits, over the last one's
_PROBE = 3.0  # the current, in its scale, at which slopes are taken
_DEGREE = 4  # in s², as in a disc's fits

Vectors = Float[np.ndarray, "orbits angles 2"]
Means = dict[PolarTerm, Float[np.ndarray, " orbits"]]


class _Orbits(NamedTuple):
    s: Float[np.ndarray, " orbits"]
    q: Vectors
    dq_dangle: Vectors
    dq_ds: Vectors


class _Integrands(NamedTuple):
    """The equation's terms, projected on ∂q/∂s and ∂q/∂θ."""

    gyrotropic: Scalar
    damping_across: Scalar
    damping_along: Scalar
    force_across: Scalar
    force_along: Scalar
    curl: Scalar  # (q − rest) × ⟨m⟩
    mz: Scalar


@jit_unoptimised
def _on_rays(model: Model) -> tuple[Vector, Array, Array]:
    """The equilibrium, the distances from it, and the energies there."""
    equation = equation_of(model)
    x, y = equation.basis.rest

    def at(angle: Array, share: Array) -> tuple[Array, Array]:
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        distance = share * equation.boundary_along(cos, sin)
        return distance, equation.energy((x + distance * cos, y + distance * sin), {})

    return (x, y), *jax.vmap(jax.vmap(at, (None, 0)), (0, None))(jnp.array(_ANGLES), jnp.array(_SHARES))


def _free_orbits(model: Model) -> _Orbits:
    rest, distances, energies = jax.device_get(_on_rays(model))
    heights = np.sqrt(np.maximum.accumulate(energies - energies[:, :1], axis=1))  # nearly linear in the distance
    highest = min(heights[:, -1].min(), np.median(heights[:, _AT_THE_BOUNDARY]))
    radii = np.array([np.interp(_LEVELS * highest, *ray) for ray in zip(heights, distances, strict=True)]).T
    s = np.sqrt(np.mean(radii**2, axis=1))

    z = radii * np.exp(1j * _ANGLES)
    harmonics = np.fft.fftfreq(len(_ANGLES), 1 / len(_ANGLES))
    dz_dangle = np.fft.ifft(1j * harmonics * np.fft.fft(z))
    dz_ds = np.gradient(z, s, axis=0, edge_order=2)
    return _Orbits(s, *(np.stack([v.real, v.imag], axis=-1) for v in (z + complex(*rest), dz_dangle, dz_ds)))


@jit_unoptimised
def _integrands(model: Model, u: Values, orbits: _Orbits) -> _Integrands:
    equation = equation_of(model)

    def at(q: Floats, along: Floats, across: Floats) -> _Integrands:
        entries, force = equation.basis.balance(list(q), u)

        def between(a: Floats, b: Floats) -> Scalar:
            return inner(a, [inner(row, b) for row in as_rows(entries)])

        mx, my, mz = equation.magnetization(list(q), u)
        x, y = q - jnp.array(equation.basis.rest)
        return _Integrands(
            gyrotropic=(between(across, along) - between(along, across)) / 2,
            damping_across=between(across, across),
            damping_along=between(along, along),
            force_across=inner(force, across),
            force_along=inner(force, along),
            curl=x * my - y * mx,
            mz=mz,
        )

    return jax.vmap(jax.vmap(at))(orbits.q, orbits.dq_dangle, orbits.dq_ds)


def _means(model: Model, u: Values, orbits: _Orbits) -> Means:
    """In scaled units. The torque's is not yet divided by J."""
    at = _Integrands(*(np.asarray(values, float) for values in _integrands(model, u, orbits)))
    s = orbits.s
    dwell = at.gyrotropic / np.mean(at.gyrotropic, axis=1, keepdims=True)  # the time for each dθ, over its mean
    return {
        polar.GYROTROPIC: np.mean(at.gyrotropic, axis=1) / s,
        polar.RADIAL_DAMPING: -np.mean(at.damping_across, axis=1),
        polar.AZIMUTHAL_DAMPING: -np.mean(at.damping_along / dwell, axis=1) / s**2,
        polar.STIFFNESS: -np.mean(at.force_across, axis=1) / s,
        polar.SPIN_TORQUE: -np.mean(at.force_along, axis=1) / s**2,
        polar.AZIMUTHAL_MOMENT: np.mean(at.curl, axis=1) / s**2,
        polar.PERPENDICULAR_MOMENT: np.mean(at.mz * dwell, axis=1),
    }


def _by_powers_of_current(model: Model, orbits: _Orbits) -> tuple[Means, Means, Means]:
    """The means as c₀ + c₁ J + c₂ J², by central differences. J is in A/m²."""
    down, free, up = (_means(model, {"J": j}, orbits) for j in (-_PROBE, 0.0, _PROBE))
    step = _PROBE * CURRENT_UNIT
    linear = {term: (up[term] - down[term]) / (2 * step) for term in free}
    quadratic = {term: (up[term] + down[term] - 2 * free[term]) / (2 * step**2) for term in free}
    return free, linear, quadratic


def orbit_means(model: Model) -> dict[PolarTerm, EvenPolynomial]:
    """The `polar_terms` of a model with splines."""
    with jax.enable_x64(True):
        deformed = prepared(model, oersted=True)
        # With a factor of zero, and not with fewer terms, the same compiled code serves both.
        plain = dataclasses.replace(deformed, _parameters={**(deformed._parameters or {}), "oersted": 0.0})
        orbits = _free_orbits(plain)
        free, linear, quadratic = _by_powers_of_current(plain, orbits)
        _, deformed_linear, deformed_quadratic = _by_powers_of_current(deformed, orbits)

    # To SI units, and to P = +1 and C = +1.
    polarity, chirality = model.polarity, model.chirality
    force = ENERGY_UNIT / model.device.radius**2
    units = {
        polar.GYROTROPIC: force * TIME_UNIT * polarity,
        polar.RADIAL_DAMPING: force * TIME_UNIT,
        polar.AZIMUTHAL_DAMPING: force * TIME_UNIT,
        polar.AZIMUTHAL_MOMENT: chirality,
    }
    values = {term: free[term] * unit for term, unit in units.items()}
    values[polar.PERPENDICULAR_MOMENT] = free[polar.PERPENDICULAR_MOMENT]
    values[polar.STIFFNESS] = free[polar.STIFFNESS] * force
    values[polar.SPIN_TORQUE] = linear[polar.SPIN_TORQUE] * force
    values[polar.FIELD_LIKE_STIFFNESS] = linear[polar.STIFFNESS] * force * polarity
    values[polar.TWISTS[2]] = quadratic[polar.STIFFNESS] * force

    # What the Oersted field adds, per unit of C·J.
    added_linear = {term: (deformed_linear[term] - linear[term]) * chirality for term in free}
    added_quadratic = {term: (deformed_quadratic[term] - quadratic[term]) * chirality for term in free}
    values |= {term.oersted_slope: added_linear[term] * unit for term, unit in units.items()}
    values[polar.OERSTED_STIFFNESS] = added_linear[polar.STIFFNESS] * force
    values[polar.SPIN_TORQUE.oersted_slope] = added_quadratic[polar.SPIN_TORQUE] * force
    values[polar.OERSTED_STIFFNESS.oersted_slope] = 2 * chirality * added_quadratic[polar.STIFFNESS] * force

    def fitted(values: np.ndarray) -> EvenPolynomial:
        return EvenPolynomial(np.polynomial.polynomial.polyfit(orbits.s**2, values, _DEGREE, w=orbits.s))

    return with_basic_terms({term: fitted(on_orbits) for term, on_orbits in values.items()})
