"""Thiele's integrals of one state, for any texture, in the equation's scaled units.

A term's factors here name effective fields. ("force", ("torque",)) is the generalised force of one unit of "torque".
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...bases.basis import Term
from ...devices.device import Device
from ...devices.layout import Flat, Layout, Scalars, cross, dot
from ...drives.effective_fields import EffectiveField
from ...micromagnetics.constrained import Fields
from ...support.arrays import Floats, Scalar
from ...support.constants import ENERGY_UNIT, TIME_UNIT
from ...support.small import as_array, inner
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

    def integral(self, density: Scalars) -> Array:
        """∫ Ms density dV."""
        return jnp.sum(self.layout.weighted(density)) * self.cell_moment

    def mean(self, density: Float[Array, "nz cells"]) -> Array:
        """Over the dot's moment."""
        return jnp.sum(self.layout.weighted(density[None])) / jnp.sum(self.layout.weighted(self.layout.inside))

    def work(self, field: EffectiveField, m: Flat, along: Flat) -> Array:
        """∫ Ms b(m)·along dV."""
        return self.integral(jnp.asarray(inner(field.field(m), list(along)))[None])


def gyrotropic_density(m: Flat, dm_i: Flat, dm_j: Flat) -> Scalars:
    """∂ᵢm · (m × ∂ⱼm). Its integral over γ is Gᵢⱼ."""
    return dot(dm_i, cross(m, dm_j))


def generalised_force(projector: Projector, field: EffectiveField, m: Flat, tangents: Fields) -> Float[Array, " n"]:
    """Fᵢ = ∫ Ms b·∂ᵢm dV."""
    return jnp.stack([projector.work(field, m, tangent) for tangent in tangents])


def _matrices(projector: Projector, m: Flat, tangents: Fields) -> dict[Term, Array]:
    """Gᵢⱼ = ∫ (Ms/γ) ∂ᵢm·(m × ∂ⱼm) dV and Dᵢⱼ = α ∫ (Ms/γ) ∂ᵢm·∂ⱼm dV."""
    n = len(tangents)
    gyro: list[list[Scalar]] = [[0.0] * n for _ in range(n)]
    damping: list[list[Scalar]] = [[0.0] * n for _ in range(n)]
    for i in range(n):
        for j in range(i + 1):
            damping[i][j] = projector.device.damping * projector.integral(dot(tangents[i], tangents[j]))
            damping[j][i] = damping[i][j]
        for j in range(i):
            gyro[i][j] = projector.integral(gyrotropic_density(m, tangents[i], tangents[j]))
            gyro[j][i] = -gyro[i][j]
    gamma = projector.device.gamma * TIME_UNIT
    return {GYRO: jnp.array(gyro) / gamma, DAMPING: jnp.array(damping) / gamma}


def integrals(projector: Projector, m: Flat, tangents: Fields) -> dict[Term, Array]:
    """G, D, ⟨m⟩, the texture's observables, and each field's force and energy."""
    terms = _matrices(projector, m, tangents)
    terms[MAGNETIZATION] = jnp.stack([projector.mean(component) for component in m])
    values = projector.texture.observe(projector.device, projector.layout, m)
    for observable, value in zip(projector.texture.observables, values, strict=True):
        terms[Term(observable.name)] = jnp.asarray(value)
    if projector.readout is not None:
        terms[Term("alignment")] = jnp.sum(projector.readout * m)
    for name, field in projector.fields.items():
        terms[Term("force", (name,))] = generalised_force(projector, field, m, tangents)
        if field.energy_share:
            terms[Term("energy", (name,))] = -field.energy_share * projector.work(field, m, along=m)
    return terms


def transformed(g: Float[Array, "3 3"], x: Flat) -> Flat:
    """g x in each cell."""
    return as_array([inner(row, list(x)) for row in g])


@jax.jit
def projected(projector: Projector, point: ManifoldPoint) -> dict[Term, Array]:
    """The `integrals`, and the forces of the probes."""

    def force_on_image(field: EffectiveField, g: Array) -> Array:
        tangents = jnp.stack([transformed(g, tangent) for tangent in point.tangents])
        return generalised_force(projector, field, transformed(g, point.m), tangents)

    terms = integrals(projector, point.m, point.tangents)
    for name, probe in projector.probes.items():
        on_each_image = jnp.vectorize(functools.partial(force_on_image, probe.field), signature="(a,b)->(n)")
        terms[Term("force", (name,))] = on_each_image(probe.images)
    return terms
