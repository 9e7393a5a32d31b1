"""Models over a range of a device's numbers, interpolated between a few members."""

import dataclasses
import itertools
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..bases.polynomial import EvenPolynomial
from ..devices.device import Device
from ..devices.shapes import VARIABLE
from ..support.arrays import Floats, Scalar, as_floats
from ..support.bounds import largest
from ..support.errors import DDTEAError, is_traced, require, require_choice
from .model import Model

PARAMETERS = ("radius", "thickness", *VARIABLE, "dmi", "bias_field")
_SLACK = 1e-5  # of a range, by which float32 may round one of its ends outwards


def with_parameters(device: Device, values: Mapping[str, Floats]) -> Device:
    """`bias_field` is here its z component. The values are not checked, and may be batches."""

    def places(device: Device) -> list[Scalar]:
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
        arrays = {name: as_floats(value if is_traced(value) else np.asarray(value)) for name, value in values.items()}
        weights = self._weights(arrays)

        # Each member's polynomials hold up to its s_max, so they are interpolated as functions of s/s_max.
        stack = Model.stack(self.members)
        s_max = self._plane_below(stack.expansion.s_max)
        stack = _stretched(eqx.tree_at(lambda model: model.expansion.s_max, stack, s_max), s_max)
        mixed = jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 1, precision="highest"), stack)
        model = _stretched(mixed, 1 / mixed.expansion.s_max)
        return dataclasses.replace(model, device=with_parameters(self.members[0].device, arrays))

    def _weights(self, values: Mapping[str, Floats]) -> Float[Array, "*batch members"]:
        """The outer product of Lagrange's polynomials along each parameter."""
        batch = dict(zip(values, jnp.broadcast_arrays(*values.values()), strict=True))
        shape = np.broadcast_shapes(*(value.shape for value in values.values()))
        weights = jnp.ones((*shape, 1))
        for name, nodes in self.nodes:
            along_one = _lagrange(name, np.array(nodes), batch[name])
            weights = (weights[..., :, None] * along_one[..., None, :]).reshape(*shape, -1)
        return weights

    def _plane_below(self, values: Float[Floats, " members"]) -> Float[Array, " members"]:
        """A plane in the parameters that lies under the members' values. Their s_max jumps from orbit to orbit."""
        axes = [np.divide(nodes, np.ptp(nodes)) for _, nodes in self.nodes]
        places = np.array(list(itertools.product(*axes)))
        basis = np.column_stack([np.ones(len(places)), places])
        plane = jnp.matmul(basis @ np.linalg.pinv(basis), values, precision="highest")
        return plane - largest(plane - values)

    def __repr__(self) -> str:
        ranges = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in self.ranges.items())
        return f"Family({ranges}; {len(self.members)} members)"


def _lagrange(name: str, nodes: np.ndarray, value: Array) -> Float[Array, "*batch nodes"]:
    """ℓᵢ(x) = Π (x − xₖ)/(xᵢ − xₖ) over k ≠ i, and NaN outside the nodes."""
    low, high = nodes[0], nodes[-1]
    slack = _SLACK / 2 * (high - low)
    expected = f"within this family's range, from {low:.4g} to {high:.4g}"
    require(name, value, expected, lambda x: (x >= low - slack) & (x <= high + slack))
    failure = jnp.where((value >= low - slack) & (value <= high + slack), 1, jnp.nan)

    x = (value - low) / (high - low)
    scaled = (nodes - low) / (high - low)
    polynomials = []
    for node in scaled:
        factors = [(x - other) / (node - other) for other in scaled if other != node]
        polynomials.append(jnp.prod(jnp.stack(factors), axis=0) * failure)
    return jnp.stack(polynomials, axis=-1)


def _stretched(model: Model, factor: Floats) -> Model:
    """With each polynomial p(s) replaced by p(factor · s)."""

    def scale_s(part: object) -> object:
        if not isinstance(part, EvenPolynomial):
            return part
        powers = jnp.stack([factor ** (2 * k) for k in range(part.coefficients.shape[-1])], axis=-1)
        return jax.tree.map(lambda terms: terms * powers, part)

    return jax.tree.map(scale_s, model, is_leaf=lambda part: isinstance(part, EvenPolynomial))
