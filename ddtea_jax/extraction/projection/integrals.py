"""Thiele's integrals of one state, for any texture, in the equation's scaled units.

A term's factors here name effective fields. ("force", ("torque",)) is the generalised force of one unit of "torque".
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...bases.basis import Term
from ...devices.device import Device
from ...devices.layout import Flat, Layout, cross
from ...drives.effective_fields import EffectiveField, as_flat
from ...micromagnetics.constrained import Fields, overlaps
from ...micromagnetics.symmetries import Operation
from ...support.arrays import Floats, Scalar, module_of
from ...support.constants import ENERGY_UNIT, TIME_UNIT
from ...support.platforms import computed_once
from ...support.small import Vector, inner
from ...textures.texture import Texture

GYRO = Term("gyro")
DAMPING = Term("damping")
ENERGY = Term("energy")
MAGNETIZATION = Term("magnetization")


class ManifoldPoint(NamedTuple):
    """A magnetisation with its coordinates, and its tangents ∂m/∂qᵢ."""

    q: Float[Floats, " n"]
    m: Flat
    tangents: Fields

    def under(self, operation: Operation) -> "ManifoldPoint":
        q = operation.on_point(self.q).astype(self.q.dtype)
        return ManifoldPoint(q, operation.on_field(self.m), operation.on_tangents(self.tangents))


class Probe(NamedTuple):
    """An effective field that acts on images g m of the state. Only its force is wanted."""

    field: EffectiveField
    images: Float[Array, "... 3 3"]  # the matrices g


class Projector(eqx.Module):
    """All that an integral needs besides the state.

    Attributes:
        fields: the effective fields of the inputs, by name.
        readout: where the polariser or the current varies, p times each cell's share of the current.
    """

    device: Device
    layout: Layout
    texture: Texture
    fields: dict[str, EffectiveField]
    probes: dict[str, Probe] = eqx.field(default_factory=dict)
    readout: Flat | None = None

    @property
    def cell_moment(self) -> Scalar:
        """Ms times a cell's volume, in `ENERGY_UNIT` per tesla."""
        device, layout = self.device, self.layout
        area = (device.radius / ENERGY_UNIT**0.5) ** 2 * layout.spacing[0] * layout.spacing[1]
        return device.saturation_magnetization * device.thickness / len(layout.mask) * area

    def mean(self, density: Float[Floats, "... nz cells"]) -> Array:
        """Over the dot's moment."""
        (weights,) = self.layout.weighted(self.layout.inside)
        return jnp.tensordot(density, weights, 2, precision="highest") / jnp.sum(weights)

    def integrals(self, fields: Sequence[Vector], along: Fields) -> Float[Floats, "fields along"]:
        """∫ Ms b·x dV, for each of the `fields` b and each x, as one product of matrices."""
        stacked = computed_once(jnp.stack([as_flat(field, self.layout) for field in fields]))
        return overlaps(stacked, jax.vmap(self.layout.weighted)(along)) * self.cell_moment


class Integrals(NamedTuple):
    """Those of one state, or of many along the first axes.

    Attributes:
        products: ∫ Ms b·x dV. The rows' b are each ∂ⱼm, each m × ∂ⱼm and each effective field. The columns' x are
            each ∂ᵢm, and m.
        others: ⟨m⟩, the texture's observables, and the forces of any probes.
    """

    products: Float[Floats, "... rows columns"]
    others: dict[Term, Floats]

    def terms(self, projector: Projector) -> dict[Term, Floats]:
        """Gᵢⱼ = ∫ (Ms/γ) ∂ᵢm·(m × ∂ⱼm) dV, Dᵢⱼ = α ∫ (Ms/γ) ∂ᵢm·∂ⱼm dV, Fᵢ = ∫ Ms b·∂ᵢm dV, and all the others."""
        n, gamma = self.products.shape[-1] - 1, projector.device.gamma * TIME_UNIT
        metric, gyro = self.products[..., :n, :n], self.products[..., n : 2 * n, :n]
        terms = {
            GYRO: (gyro.mT - gyro) / (2 * gamma),
            DAMPING: projector.device.damping * (metric.mT + metric) / (2 * gamma),
            **self.others,
        }
        for row, name in enumerate(sorted(projector.fields), 2 * n):
            terms[Term("force", (name,))] = self.products[..., row, :n]
            if share := projector.fields[name].energy_share:
                terms[Term("energy", (name,))] = -share * self.products[..., row, n]
        return terms


def integrals(projector: Projector, m: Flat, tangents: Fields) -> Integrals:
    gyrotropic = [cross(m, tangent) for tangent in tangents]
    effective = [projector.fields[name].field(m) for name in sorted(projector.fields)]
    products = projector.integrals([*tangents, *gyrotropic, *effective], along=jnp.concatenate([tangents, m[None]]))

    others: dict[Term, Floats] = {MAGNETIZATION: projector.mean(m)}
    values = projector.texture.observe(projector.device, projector.layout, m)
    for observable, value in zip(projector.texture.observables, values, strict=True):
        others[Term(observable.name)] = jnp.asarray(value)
    if projector.readout is not None:
        others[Term("alignment")] = jnp.sum(projector.readout * m)
    return Integrals(products, others)


def transformed(g: Float[Array, "3 3"], x: Flat) -> Flat:
    """g x in each cell."""
    return module_of(g, x).stack([inner(row, list(x)) for row in g])


@jax.jit
def projected(projector: Projector, point: ManifoldPoint) -> Integrals:
    """The `integrals`, and the forces of the probes."""

    def force_on_image(field: EffectiveField, g: Array) -> Floats:
        """Fᵢ = ∫ Ms b(g m)·g ∂ᵢm dV."""
        on_the_image = as_flat(field.field(transformed(g, point.m)), projector.layout)
        (force,) = projector.integrals([transformed(g.T, on_the_image)], along=point.tangents)
        return force

    products, others = integrals(projector, point.m, point.tangents)
    for name, probe in projector.probes.items():
        on_each_image = jnp.vectorize(functools.partial(force_on_image, probe.field), signature="(a,b)->(n)")
        others[Term("force", (name,))] = on_each_image(probe.images)
    return Integrals(products, others)
