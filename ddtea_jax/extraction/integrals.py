"""Thiele's integrals over the manifold.

An integrand is a function of the magnetisation and its tangents in each cell. The tangents are taken along the
core's radial and azimuthal directions, per radius R of displacement.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..devices.device import (
    Device,
    is_tilted,
    oersted_field,
    polarizer_azimuth,
    polarizer_tilt,
    spin_torque_field,
    torque_efficiency,
)
from ..manifold.manifold import Manifold, contract, near_snapshots, neighbourhoods, patch_weights
from ..micromagnetics.energy import cross
from ..support.constants import GAMMA
from ..support.errors import is_traced
from ..thiele.equation import turned

Field = Float[Array, "3 cells"]
Scalars = Float[Array, " cells"]

_CELLS_AT_ONCE = 1024  # so that the tangents are reduced while they are still in the cache


class Texture(NamedTuple):
    m: Field
    dm_dr: Field
    dm_dphi: Field


def _cross_z(a: Field, b: Field) -> Scalars:
    return a[0] * b[1] - a[1] * b[0]


def gyrotropic_density(texture: Texture) -> Scalars:
    """m · (∂m/∂r × ∂m/∂φ). Its volume integral times −Ms/γ is G."""
    m, a, b = texture
    return m[2] * _cross_z(a, b) + a[2] * _cross_z(b, m) + b[2] * _cross_z(m, a)


def dissipation_density(tangent: Field) -> Scalars:
    """|∂m|². Its volume integral times −α Ms/γ is D along that tangent."""
    return tangent[0] ** 2 + tangent[1] ** 2 + tangent[2] ** 2


def oersted_density(texture: Texture, x: Scalars, y: Scalars) -> Scalars:
    """∂m/∂r · B/J. Its volume integral times −Ms is the Oersted energy's slope, C s R κ_Oe."""
    bx, by = oersted_field(x, y)
    return texture.dm_dr[0] * bx + texture.dm_dr[1] * by


def spin_torque_density(device: Device, m: Field, tangent: Field, p: list[Array]) -> Scalars:
    """ε p·(m × ∂m). Its volume integral times Ms β/J is the force along that tangent: along φ it is s R κ_ST.

    The paper prints ∂m/∂s for that one, which gives 1 % of the force.
    """
    along_m, along_torque = (sum(a * b for a, b in zip(p, vector, strict=True)) for vector in (m, cross(m, tangent)))
    return torque_efficiency(device, along_m) * along_torque


class Vortex(eqx.Module):
    """What an integral needs besides the texture."""

    device: Device
    volume_per_area: float  # the magnetic cells' volume over R², in m
    cells: int = eqx.field(static=True)
    polarity: int = eqx.field(static=True)
    chirality: int = eqx.field(static=True)
    azimuths: int = eqx.field(static=True)  # how many directions of the polariser resolve its force's harmonics

    @classmethod
    def of(cls, device: Device, volume_per_area: float, cells: int, polarity: int, chirality: int) -> "Vortex":
        linear = not is_traced(device.slonczewski_lambda) and device.slonczewski_lambda == 1
        return cls(
            device, volume_per_area, cells, polarity, chirality, 1 if not is_tilted(device) else 4 if linear else 8
        )

    def mean(self, density: Scalars) -> Array:
        return jnp.sum(density) / self.cells

    @property
    def moment(self) -> Any:
        """Ms V/R². With it a mean over the cells needs no tiny volumes in float32."""
        return self.device.saturation_magnetization * self.volume_per_area


def _spin_torque(vortex: Vortex, texture: Texture, outward: Array) -> dict[str, Array]:
    """The damping-like force, split into its harmonics in the polariser's angle θ to φ̂, and by its parity in P."""
    device, dtype = vortex.device, texture.m.dtype
    in_plane, pz = (jnp.asarray(part, dtype) for part in polarizer_tilt(device))
    theta = jnp.linspace(0, 2 * np.pi, vortex.azimuths, endpoint=False, dtype=dtype)

    def force(polarity: int, angle: Array) -> Array:
        m, *tangents = (part * jnp.array([[1], [1], [polarity * vortex.polarity]], dtype) for part in texture)
        p = [*turned((jnp.sin(angle), jnp.cos(angle)), *(vortex.chirality * in_plane * outward)), pz]
        return jnp.stack([vortex.mean(spin_torque_density(device, m, tangent, p)) for tangent in tangents])

    up, down = (jnp.stack([force(polarity, angle) for angle in theta]) for polarity in (1, -1))
    found = {}
    for parity, forces in (("", up + down), ("_odd", up - down)):
        radial, azimuthal = forces.T * (vortex.moment * spin_torque_field(device) / 2)
        found[f"s_kappa_st{parity}"] = azimuthal.mean()
        for n in range(1, vortex.azimuths // 2):
            found[f"torque_r{n}{parity}"] = 2 * jnp.mean(radial * jnp.sin(n * theta))
            found[f"torque_phi{n}{parity}"] = 2 * jnp.mean(azimuthal * jnp.cos(n * theta))
    return found


def integrate(vortex: Vortex, texture: Texture, positions: Array, outward: Array) -> dict[str, Array]:
    """What some cells add to each coefficient, for P = +1 and C = +1, in SI units.

    A coefficient whose definition divides by s is left multiplied by it.
    """
    device, moment, mean, chirality = vortex.device, vortex.moment, vortex.mean, vortex.chirality
    field_like = spin_torque_field(device) * device.epsilon_prime * polarizer_tilt(device)[1]
    return _spin_torque(vortex, texture, outward) | {
        "G": -moment / GAMMA * vortex.polarity * mean(gyrotropic_density(texture)),
        "D_rr": -device.damping * moment / GAMMA * mean(dissipation_density(texture.dm_dr)),
        "D_phiphi": -device.damping * moment / GAMMA * mean(dissipation_density(texture.dm_dphi)),
        "s_kappa_oe": -moment * device.radius * chirality * mean(oersted_density(texture, *positions)),
        "s_kappa_fl": -moment * field_like * vortex.polarity * mean(texture.dm_dr[2]),
        "s_m_phi": chirality * mean(_cross_z(outward, texture.m)),
        "m_z": mean(texture.m[2]),
    }


def integrate_cartesian(vortex: Vortex, texture: Texture, cells: Array, _: Any = None) -> dict[str, Array]:
    """The same for any dot, with the tangents along X and Y, and for the vortex as it is, but for G's sign.

    `cells` holds each one's share of Ms, and the x and y of its Oersted field per A/m² and per radius.
    """
    device, moment, (weight, bx, by), (m, along_x, along_y) = vortex.device, vortex.moment, cells, texture
    in_plane, pz = (jnp.asarray(part, m.dtype) for part in polarizer_tilt(device))
    p = [*(in_plane * part for part in polarizer_azimuth(device)), pz]
    beta, friction = moment * spin_torque_field(device), -device.damping * moment / GAMMA

    def mean(density: Scalars) -> Array:
        return vortex.mean(weight * density)

    found = {f"m_{axis}": mean(part) for axis, part in zip("xyz", m, strict=True)}
    for axis, tangent in zip("xy", (along_x, along_y), strict=True):  # β goes as 1/Ms, so the torques have no weight
        found[f"torque_{axis}"] = beta * vortex.mean(spin_torque_density(device, m, tangent, p))
        found[f"field_like_{axis}"] = (
            -beta * device.epsilon_prime * vortex.mean(p[0] * tangent[0] + p[1] * tangent[1] + p[2] * tangent[2])
        )
        found[f"D_{axis}{axis}"] = friction * mean(dissipation_density(tangent))
    return found | {
        "G": -moment / GAMMA * vortex.polarity * mean(gyrotropic_density(texture)),
        "D_xy": friction * mean(jnp.sum(along_x * along_y, axis=0)),
        "oersted": -moment * device.radius * mean(m[0] * bx + m[1] * by),  # over R²
    }


def vortex_of(manifold: Manifold) -> Vortex:
    cells = len(manifold.cell_indices)
    return Vortex.of(manifold.device, manifold.volume_per_area, cells, manifold.polarity, manifold.chirality)


@functools.partial(jax.jit, static_argnames="polar")
def _integrals(
    vortex: Vortex,
    manifold: Manifold,
    points: Array,
    patch: Array | None,
    weights: tuple[Array, ...],
    polar: bool = True,
) -> dict[str, Array]:
    points = jnp.where(jnp.all(points == 0, axis=1, keepdims=True) | (not polar), jnp.array([[1.0, 0.0]]), points)
    outward = points / jnp.linalg.norm(points, axis=1, keepdims=True)
    cos, sin = outward.T[..., None]
    along = tuple(jnp.stack([w[0], cos * w[1] + sin * w[2], cos * w[2] - sin * w[1]]) for w in weights)
    cells = len(manifold.cell_indices)
    size = math.ceil(cells / math.ceil(cells / _CELLS_AT_ONCE))

    def block(first: Array) -> dict[str, Array]:
        start = jnp.minimum(first, cells - size)  # the last block overlaps the one before, and those cells are emptied
        near = near_snapshots(manifold, patch, start, size)
        near = jnp.where((start + jnp.arange(size) >= first)[None, None], near, 0)
        positions = jax.lax.dynamic_slice_in_dim(manifold.cell_positions, start, size, axis=1)
        each = jax.vmap(integrate if polar else integrate_cartesian, (None, 1, None, 0))
        return each(vortex, Texture(*contract(near, along)), positions, outward.astype(near.dtype))

    return jax.tree.map(lambda parts: parts.sum(axis=0), jax.lax.map(block, jnp.arange(0, cells, size)))


def thiele_integrals(manifold: Manifold, position: ArrayLike) -> dict[str, Array]:
    """G, D_rr, D_phiphi, s_kappa_oe, s_kappa_st and the other integrals at one core position (X, Y), in radii.

    They are differentiable with respect to the position, the snapshots and the device.
    """
    points = jnp.asarray(position, float).reshape(1, 2)
    return {
        name: value[0]
        for name, value in _integrals(vortex_of(manifold), manifold, points, *patch_weights(manifold, points)).items()
    }


def sample_integrals(
    manifold: Manifold, points: np.ndarray, done: Callable[[int], None] = lambda _: None, *, polar: bool = True
) -> dict[str, np.ndarray]:
    """The integrals at many positions. The tangents exist for one small group of them at a time.

    Unless they are `polar`, the manifold's `cell_positions` must hold what `integrate_cartesian` takes.
    """
    samples: dict[str, np.ndarray] = {}
    groups, vortex = list(neighbourhoods(manifold, points)), vortex_of(manifold)
    # LAPACK's threads spin for a while after each solve, and would take the cores from a product that came next.
    at_once = 32 if manifold.neighbors else 1
    for first in range(0, len(groups), at_once):
        batch = [(group, jnp.asarray(points[group])) for group in groups[first : first + at_once]]
        patches = jax.block_until_ready([patch_weights(manifold, here) for _, here in batch])
        for number, ((group, here), patch) in enumerate(zip(batch, patches, strict=True), first + 1):
            for name, values in _integrals(vortex, manifold, here, *patch, polar=polar).items():
                samples.setdefault(name, np.empty(len(points)))[group] = values
            done(number * len(group))
    return samples
