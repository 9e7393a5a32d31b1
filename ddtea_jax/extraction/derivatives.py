"""A disc's model as a differentiable function of its device.

The solves decide their steps as they go, so they run outside any trace. Only their result and its slopes enter it.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from ..devices.device import Device
from ..support.batching import Numbers
from ..support.errors import DDTEAError, is_traced
from ..textures.texture import Signs
from ..thiele.bases.disc import COEFFICIENTS, HARMONICS
from ..thiele.bases.polynomial import EvenPolynomial
from ..thiele.model import Model
from ..thiele.patterns import IN_PLANE, SUSCEPTIBILITIES, UPRIGHT
from .fits.polar import JUDGED
from .from_orbits import Derived, fitted_to
from .orbits import Solver, frequency_of

# The least step of a central difference, for the numbers that may be zero.
_LEAST_STEPS = {"anisotropy": 2e3, "bias_field": 2e-3, "epsilon_prime": 1e-3, "spin_polarization": 1e-3}
# Under `jit` a model's form is fixed before it is solved for, so it has every polynomial, each with the most terms.
_TERMS = 8
_GROUPS = {
    "oersted_slopes": list(JUDGED),
    "in_plane_torque": list(HARMONICS),
    "moments": [name for name in IN_PLANE | UPRIGHT | SUSCEPTIBILITIES if name not in COEFFICIENTS],
}
_ROWS = 1 + len(COEFFICIENTS) + sum(map(len, _GROUPS.values()))


def _slope(derived: Derived, s_max: float | None, index: int) -> list[Numbers]:
    """The derivative of each of the model's leaves by one of the device's, as a central difference.

    Both sides start from the known states and keep their sites, so they are cheap and differ by nothing else. If one
    side has no last orbit, the difference is one-sided.
    """
    model = derived.model
    paths, structure = jax.tree.flatten_with_path(model.device)
    step = max(0.005 * abs(paths[index][1]), _LEAST_STEPS.get(paths[index][0][0].name, 1e-30))

    def moved(by: float) -> list[Numbers] | None:
        """None if an orbit loses its stability."""
        device = jax.tree.unflatten(structure, [leaf + by * (i == index) for i, (_, leaf) in enumerate(paths)])
        solver = Solver(device, model.polarity, model.chirality)
        orbits = solver.consistent([(old.site, old) for old in derived.orbits], frequency_of(derived.orbits, 3))
        if len(orbits) < len(derived.orbits):
            return None
        changed = fitted_to(solver, orbits, s_max, [len(orbits) - derived.fitted]).model
        return jax.tree.leaves(
            dataclasses.replace(changed, in_plane_bias=device.bias_field[:2] * bool(model.in_plane_bias))
        )

    sides = {by: leaves for by in (step, -step) if (leaves := moved(by))}
    if not sides:
        raise DDTEAError("The last orbit is at the very edge of stability, so it has no gradient. Give a lower s_max.")
    (high, above), (low, below), *_ = *sides.items(), (0.0, jax.tree.leaves(model))
    return [(np.asarray(a) - np.asarray(b)) / (high - low) for a, b in zip(above, below, strict=True)]


@jax.custom_jvp
def _change(parameter: Array) -> Array:
    """Zero, with a slope of one."""
    return jnp.zeros_like(parameter)


@_change.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    if is_traced(primals):
        raise DDTEAError("derive has first derivatives only. For higher ones use derive_family.")
    return jnp.zeros_like(primals[0]), tangents[0]


def with_derivatives(model: Model, derived: Derived, device: Device, s_max: float | None) -> Model:
    """Under `grad` or `jvp` alone, where the values of the `device` are known."""
    leaves, structure = jax.tree.flatten(model)
    for index, parameter in enumerate(jax.tree.leaves(device)):
        if is_traced(parameter):
            with jax.enable_x64(True):
                slope = _slope(derived, s_max, index)
            leaves = [leaf + rate * _change(parameter) for leaf, rate in zip(leaves, slope, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def _table(model: Model) -> np.ndarray:
    """A row for s_max, and one for each polynomial."""
    polynomials = [getattr(model, name) for name in COEFFICIENTS]
    polynomials += [getattr(model, group).get(name) for group, names in _GROUPS.items() for name in names]
    rows = [[model.s_max], *([0.0] if own is None else own.coefficients for own in polynomials)]
    return np.array([np.pad(row, (0, _TERMS - len(row))) for row in rows])


def _from_table(table: Array, device: Device, signs: Signs) -> Model:
    polynomials = map(EvenPolynomial, table[1:])
    fields: dict = {name: next(polynomials) for name in COEFFICIENTS} | dict(signs)
    fields |= {group: {name: next(polynomials) for name in names} for group, names in _GROUPS.items()}
    bias = device.bias_field[:2]
    return Model(device, s_max=table[0, 0], in_plane_bias=bias if is_traced(bias) or any(bias) else (), **fields)


def staged(solve: Callable[[Device], Derived], device: Device, signs: Signs, s_max: float | None) -> Model:
    """Under `jit` or `vmap`: the host is called back for each member, once its numbers are known."""
    leaves, structure = jax.tree.flatten(device)
    traced = [index for index, leaf in enumerate(leaves) if is_traced(leaf)]
    kind = jnp.result_type(float)

    def on_the_host(varied: Sequence[int], *values: np.ndarray) -> np.ndarray:
        known = dict(enumerate(leaves)) | dict(zip(traced, values, strict=True))
        with jax.enable_x64(True):
            derived = solve(jax.tree.unflatten(structure, map(float, known.values())))
            form = jax.tree.structure(derived.model)
            slopes = [jax.tree.unflatten(form, _slope(derived, s_max, index)) for index in varied]
        return np.array([_table(one) for one in (derived.model, *slopes)], kind)

    def tables(varied: Sequence[int], values: Sequence[Array]) -> Array:
        shape = jax.ShapeDtypeStruct((1 + len(varied), _ROWS, _TERMS), kind)
        return jax.pure_callback(functools.partial(on_the_host, varied), shape, *values, vmap_method="sequential")

    table = jax.custom_jvp(lambda *values: tables((), values)[0])

    @functools.partial(table.defjvp, symbolic_zeros=True)
    def _(values: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        changes = {i: own for i, own in zip(traced, tangents, strict=True) if not isinstance(own, SymbolicZero)}
        value, *slopes = tables(list(changes), values)
        return value, sum((slope * own for slope, own in zip(slopes, changes.values(), strict=True)), 0 * value)

    return _from_table(table(*(leaves[index] for index in traced)), device, signs)
