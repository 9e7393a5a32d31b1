"""Models over a range of a device's numbers, interpolated between a few members."""

import dataclasses
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..devices.device import Device
from ..devices.shapes import VARIABLE
from ..support.batching import as_floats
from ..support.bounds import largest
from ..support.errors import DDTEAError, is_traced, require, require_choice
from .bases.polynomial import EvenPolynomial
from .model import Model

PARAMETERS = ("radius", "thickness", *VARIABLE, "dmi", "bias_field")


def with_parameters(device: Device, values: dict[str, Any]) -> Device:
    """`bias_field` is here its z component. The values are not checked, and may be batches."""

    def places(device: Device) -> list[Any]:
        return [device.bias_field[2] if name == "bias_field" else getattr(device, name) for name in values]

    return eqx.tree_at(places, jax.tree.map(np.asarray, device), list(values.values()))


def chebyshev_nodes(low: float, high: float, count: int) -> tuple[float, ...]:
    """With both ends. A polynomial through them does not ring."""
    return tuple(np.interp(-np.cos(np.linspace(0, np.pi, count)), [-1, 1], [low, high]).tolist())


class Family(eqx.Module):
    """Call it with a value for each of its parameters to get that device's `Model`. `derive_family` makes one.

    The values may be arrays, which make a batch, and `jit`, `vmap` and `grad` work through them. A value outside its
    range is an error, or where nothing can be raised, gives NaN.

    Attributes:
        nodes: the members' values of each parameter.
        members: their models, with the last parameter varying fastest.
    """

    nodes: tuple[tuple[str, tuple[float, ...]], ...] = eqx.field(static=True)
    members: tuple[Model, ...]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {name: (nodes[0], nodes[-1]) for name, nodes in self.nodes}

    def __call__(self, **values: ArrayLike) -> Model:
        for name in values:
            require_choice("parameter of this family", name, self.ranges)
        if missing := self.ranges.keys() - values.keys():
            raise DDTEAError(f"This family needs a value for {' and '.join(sorted(missing))}.")
        given = dict(zip(values, jnp.broadcast_arrays(*map(as_floats, values.values())), strict=True))
        weights = jnp.ones((*next(iter(given.values())).shape, 1))
        for name, nodes in self.nodes:
            own = _lagrange(name, np.array(nodes), given[name])
            weights = (weights[..., :, None] * own[..., None, :]).reshape(*own.shape[:-1], -1)

        # Each member's polynomials hold up to its own s_max, so they are interpolated as functions of s/s_max.
        stack = Model.stack(self.members)
        stack = dataclasses.replace(stack, s_max=self._smooth_below(stack.s_max))
        mixed = jax.tree.map(
            lambda x: jnp.tensordot(weights, x, 1, precision="highest"), _stretched(stack, stack.s_max)
        )
        model = _stretched(mixed, 1 / mixed.s_max)
        given = {name: as_floats(value if is_traced(value) else np.asarray(value)) for name, value in values.items()}
        return dataclasses.replace(model, device=with_parameters(self.members[0].device, given))

    def _smooth_below(self, values: Any) -> Any:
        """A plane in the parameters that lies under the members' values. Their s_max jumps from orbit to orbit."""
        places = np.array(list(itertools.product(*(np.divide(own, np.ptp(own)) for _, own in self.nodes))))
        basis = np.column_stack([np.ones(len(places)), places])
        plane = jnp.matmul(basis @ np.linalg.pinv(basis), values, precision="highest")
        return plane - largest(plane - values)

    def __repr__(self) -> str:
        ranges = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in self.ranges.items())
        return f"Family({ranges}; {len(self.members)} members)"


def _lagrange(name: str, nodes: np.ndarray, value: Any) -> Any:
    def inside(value: Any) -> Any:
        return abs(2 * value - nodes[0] - nodes[-1]) <= (nodes[-1] - nodes[0]) * (1 + 1e-5)

    require(name, value, f"within this family's range, from {nodes[0]:.4g} to {nodes[-1]:.4g}", inside)
    x, scaled = (value - nodes[0]) / np.ptp(nodes), (nodes - nodes[0]) / np.ptp(nodes)
    factors = [[(x - other) / (node - other) for other in scaled if other != node] for node in scaled]
    return jnp.stack([jnp.prod(jnp.stack(own), axis=0) * jnp.where(inside(value), 1, jnp.nan) for own in factors], -1)


def _stretched(model: Model, factor: Any) -> Model:
    """With each polynomial p(s) replaced by p(factor · s)."""

    def stretch(part: Any) -> Any:
        if not isinstance(part, EvenPolynomial):
            return part
        powers = jnp.stack([factor ** (2 * k) for k in range(part.coefficients.shape[-1])], axis=-1)
        return jax.tree.map(lambda terms: terms * powers, part)

    return jax.tree.map(stretch, model, is_leaf=lambda part: isinstance(part, EvenPolynomial))
