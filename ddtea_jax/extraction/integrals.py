"""Thiele's integrals of one state, for any texture, in the equation's scaled units.

A term's factors here name pushes. ("force", ("torque",)) is the force of one unit of the push "torque".
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..devices.device import Device
from ..devices.layout import Flat, Layout, Scalars, cross, dot
from ..drives.effective_fields import EffectiveField
from ..support.constants import ENERGY_UNIT, TIME_UNIT
from ..support.small import Scalar, inner
from ..textures.texture import Texture
from ..thiele.equation import Term

GYRO, DAMPING, ENERGY, MAGNETIZATION = Term("gyro"), Term("damping"), Term("energy"), Term("magnetization")
CONSTRAINT = "holding"  # names the push by which a held state differs from one that moves freely


class ManifoldPoint(NamedTuple):
    """A magnetisation with its coordinates, and its tangents ∂m/∂qᵢ."""

    q: Float[Array, " n"]
    m: Flat
    tangents: Float[Array, "n 3 nz cells"]


class Projector(eqx.Module):
    """All that an integral needs besides the state.

    Attributes:
        probes: pushes on images g m of the state, for matrices g along any first axes. Only their force is wanted.
        readout: where the polariser or the current varies, p times each cell's share of the current.
    """

    device: Device
    layout: Layout
    texture: Texture
    pushes: dict[str, EffectiveField]
    probes: dict[str, tuple[EffectiveField, Float[Array, "... 3 3"]]]
    readout: Flat | None = None

    @property
    def cell_moment(self) -> Scalar:
        """Ms times a cell's volume, in `ENERGY_UNIT` per tesla."""
        device, layout = self.device, self.layout
        area = (device.radius / ENERGY_UNIT**0.5) ** 2 * layout.spacing[0] * layout.spacing[1]
        return device.saturation_magnetization * device.thickness / len(layout.mask) * area

    def integral(self, density: Scalars | Scalar) -> Array:
        """∫ Ms density dV."""
        return jnp.sum(self.layout.weighted(jnp.asarray(density))) * self.cell_moment

    def mean(self, density: Array) -> Array:
        """Over the dot's moment."""
        return jnp.sum(self.layout.weighted(density[None])) / jnp.sum(self.layout.weighted(self.layout.inside))


def gyrotropic_density(m: Flat, dm_i: Flat, dm_j: Flat) -> Scalars:
    """∂ᵢm · (m × ∂ⱼm). Its integral over γ is Gᵢⱼ."""
    return dot(dm_i, cross(m, dm_j))


def force(projector: Projector, push: EffectiveField, m: Flat, tangents: Array) -> Float[Array, " n"]:
    """Fᵢ = ∫ Ms b·∂ᵢm dV. The paper prints the radial tangent for the torque's azimuthal force."""
    field = push.field(m)
    return jnp.stack([projector.integral(inner(field, list(tangent))[None]) for tangent in tangents])


def integrals(projector: Projector, state: ManifoldPoint) -> dict[Term, Array]:
    (_, m, tangents), n = state, len(state.q)
    gyro: list[list[Scalar]] = [[0.0] * n for _ in range(n)]
    damping: list[list[Scalar]] = [[0.0] * n for _ in range(n)]
    for i in range(n):
        for j in range(i + 1):
            damping[i][j] = damping[j][i] = projector.device.damping * projector.integral(dot(tangents[i], tangents[j]))
        for j in range(i):
            gyro[i][j] = projector.integral(gyrotropic_density(m, tangents[i], tangents[j]))
            gyro[j][i] = -gyro[i][j]
    found = {
        GYRO: jnp.array(gyro) / (projector.device.gamma * TIME_UNIT),
        DAMPING: jnp.array(damping) / (projector.device.gamma * TIME_UNIT),
        MAGNETIZATION: jnp.stack([projector.mean(part) for part in m]),
    }
    observed = projector.texture.observe(projector.device, projector.layout, m)
    found |= {Term(one.name): value for one, value in zip(projector.texture.observables, observed, strict=True)}
    if projector.readout is not None:
        found[Term("alignment")] = jnp.sum(projector.readout * m)
    for name, push in projector.pushes.items():
        found[Term("force", (name,))] = force(projector, push, m, tangents)
        if push.energy_share:
            found[Term("energy", (name,))] = -push.energy_share * projector.integral(
                inner(push.field(m), list(m))[None]
            )
    return found


def probe_forces(projector: Projector, state: ManifoldPoint) -> dict[Term, Array]:
    def on_image(push: EffectiveField, g: Array) -> Array:
        m, *tangents = (jnp.stack([inner(row, list(part)) for row in g]) for part in (state.m, *state.tangents))
        return force(projector, push, m, jnp.stack(tangents))

    return {
        Term("force", (name,)): jnp.vectorize(lambda g, push=push: on_image(push, g), signature="(a,b)->(n)")(images)
        for name, (push, images) in projector.probes.items()
    }
