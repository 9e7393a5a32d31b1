"""A disc's model as a differentiable function of its device.

The solves decide their steps as they go, so they run outside any trace. Only their result and its slopes enter it.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ..bases.multipoles import IN_PLANE, PERPENDICULAR, SUSCEPTIBILITIES
from ..bases.polar import PolarExpansion
from ..bases.polar_terms import BASIC_TERMS, TORQUE_HARMONICS
from ..bases.polynomial import EvenPolynomial
from ..devices.device import Device
from ..support.arrays import Floats
from ..support.errors import DDTEAError, is_traced
from ..support.platforms import host
from ..textures.texture import Signs
from ..thiele.model import Model
from .fits.polar import MAIN_TERMS
from .sources.disc import DiscModel, fitted_to
from .sources.ray import Ray, frequency_of

Table = Float[Floats, "rows powers"]  # a row for s_max, and one for each polynomial

_RELATIVE_STEP = 0.005  # of a central difference: far above the solves' noise, and with an error near 1e-5
# The least step, for the numbers that may be zero.
_LEAST_STEPS = {"anisotropy": 2e3, "bias_field": 2e-3, "epsilon_prime": 1e-3, "spin_polarization": 1e-3}
# Under `jit` a model's form is fixed before it is solved for, so it has every polynomial, each with the most powers.
_TERMS = (*BASIC_TERMS, *(term.oersted_slope for term in MAIN_TERMS), *(one.term for one in TORQUE_HARMONICS))
_MOMENTS = tuple(name for name in IN_PLANE | PERPENDICULAR | SUSCEPTIBILITIES if name not in ("chi_rr", "chi_phiphi"))
_TABLE_SHAPE = 1 + len(_TERMS) + len(_MOMENTS), 8


def with_in_plane_bias(model: Model, bias: tuple[float, ...]) -> Model:
    """A model has a slope by that field only if it holds it, even as zeros."""
    expansion = dataclasses.replace(cast(PolarExpansion, model.expansion), in_plane_bias=bias)
    return dataclasses.replace(model, expansion=expansion)


def _model_nearby(derived: DiscModel, device: Device, s_max: float | None) -> Model | None:
    """From the known states and at their sites, so that it is cheap and differs by nothing but its device.

    None if an orbit loses its stability.
    """
    model, known, count = derived
    ray = Ray(device, {"polarity": model.polarity, "chirality": model.chirality})
    orbits = ray.self_consistent([(orbit.q, orbit) for orbit in known], frequency_of(known))
    if len(orbits) < len(known):
        return None
    nearby = fitted_to(ray, orbits, s_max, counts=[count]).model
    has_bias = bool(cast(PolarExpansion, model.expansion).in_plane_bias)
    return with_in_plane_bias(nearby, device.bias_field[:2] if has_bias else ())


def _slope(derived: DiscModel, s_max: float | None, index: int) -> list[np.ndarray]:
    """The derivative of each of the model's leaves by one of the device's, as a central difference.

    If one side has no last orbit, the difference is one-sided.
    """
    leaves, structure = jax.tree.flatten(derived.model.device)
    (attribute, *_), value = jax.tree.leaves_with_path(derived.model.device)[index]
    step = max(_RELATIVE_STEP * abs(value), _LEAST_STEPS.get(attribute.name, 1e-30))

    def side(change: float) -> tuple[float, Model]:
        device = jax.tree.unflatten(structure, [*leaves[:index], value + change, *leaves[index + 1 :]])
        nearby = _model_nearby(derived, device, s_max)
        return (0.0, derived.model) if nearby is None else (change, nearby)

    high, above = side(step)
    low, below = side(-step)
    if high == low:
        raise DDTEAError("The last orbit is at the very edge of stability, so it has no gradient. Give a lower s_max.")
    pairs = zip(jax.tree.leaves(above), jax.tree.leaves(below), strict=True)
    return [(np.asarray(upper) - np.asarray(lower)) / (high - low) for upper, lower in pairs]


@jax.custom_jvp
def _change(parameter: Array) -> Array:
    """Zero, with a slope of one."""
    return jnp.zeros_like(parameter)


@_change.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    if is_traced(primals):
        raise DDTEAError("derive has first derivatives only. For higher ones use derive_family.")
    return jnp.zeros_like(primals[0]), tangents[0]


def with_derivatives(derived: DiscModel, device: Device, s_max: float | None) -> Model:
    """model + Σ slope · δparameter, under `grad` or `jvp` alone, where the values of the `device` are known."""
    leaves, structure = jax.tree.flatten(derived.model)
    for index, parameter in enumerate(jax.tree.leaves(device)):
        if is_traced(parameter):
            with jax.enable_x64(True):
                slopes = _slope(derived, s_max, index)
            leaves = [leaf + slope * _change(parameter) for leaf, slope in zip(leaves, slopes, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def _as_table(model: Model) -> Table:
    expansion = cast(PolarExpansion, model.expansion)
    polynomials = [*map(expansion.polar_terms.get, _TERMS), *map(expansion.moments.get, _MOMENTS)]
    table = np.zeros(_TABLE_SHAPE)
    table[0, 0] = expansion.s_max
    for row, polynomial in zip(table[1:], polynomials, strict=True):
        if polynomial is not None:
            row[: len(polynomial.coefficients)] = polynomial.coefficients
    return table


def _from_table(table: Table, device: Device, signs: Signs) -> Model:
    polynomials = [EvenPolynomial(row) for row in table[1:]]
    bias = device.bias_field[:2]
    expansion = PolarExpansion(
        s_max=table[0, 0],
        polar_terms=dict(zip(_TERMS, polynomials[: len(_TERMS)], strict=True)),
        moments=dict(zip(_MOMENTS, polynomials[len(_TERMS) :], strict=True)),
        in_plane_bias=bias if is_traced(bias) or any(bias) else (),
    )
    return Model(device, expansion=expansion, polarity=signs["polarity"], chirality=signs["chirality"])


def by_callback(solve: Callable[[Device], DiscModel], device: Device, signs: Signs, s_max: float | None) -> Model:
    """Under `jit` or `vmap`: the host is called back for each member, once its numbers are known."""
    if host() is None:
        raise DDTEAError(
            "Under jit or vmap, derive is called back on the CPU, because its solves decide their steps as they go. "
            "JAX_PLATFORMS leaves the CPU out. Set it to cuda,cpu, call derive outside the jit, or use derive_family."
        )
    leaves, structure = jax.tree.flatten(device)
    traced = [index for index, leaf in enumerate(leaves) if is_traced(leaf)]
    dtype = jnp.result_type(float)

    def on_the_host(varied: Sequence[int], *values: np.ndarray) -> np.ndarray:
        known = dict(enumerate(leaves)) | dict(zip(traced, values, strict=True))
        with jax.enable_x64(True):
            derived = solve(jax.tree.unflatten(structure, map(float, known.values())))
            form = jax.tree.structure(derived.model)
            slopes = [jax.tree.unflatten(form, _slope(derived, s_max, index)) for index in varied]
        return np.array([_as_table(model) for model in (derived.model, *slopes)], dtype)

    def table_and_slopes(varied: Sequence[int], values: Sequence[Array]) -> Array:
        shape = jax.ShapeDtypeStruct((1 + len(varied), *_TABLE_SHAPE), dtype)
        return jax.pure_callback(functools.partial(on_the_host, varied), shape, *values, vmap_method="sequential")

    @jax.custom_jvp
    def table_of(*values: Array) -> Array:
        return table_and_slopes((), values)[0]

    @functools.partial(table_of.defjvp, symbolic_zeros=True)
    def _(values: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        pairs = zip(traced, tangents, strict=True)
        changes = {index: change for index, change in pairs if not isinstance(change, SymbolicZero)}
        table, *slopes = table_and_slopes(list(changes), values)
        tangent = sum((slope * change for slope, change in zip(slopes, changes.values(), strict=True)), 0 * table)
        return table, tangent

    return _from_table(table_of(*(leaves[index] for index in traced)), device, signs)
