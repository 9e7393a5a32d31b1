"""Thiele's integrals over the manifold.

An integrand is a function of the magnetisation and its tangents in each cell. The tangents are taken along the
core's radial and azimuthal directions, per radius R of displacement.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..devices.device import oersted_field, polarizer_direction, spin_torque_field, torque_efficiency
from ..manifold.manifold import Manifold, contract, near_snapshots, neighbourhoods, patch_weights
from ..support.constants import GAMMA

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


def spin_torque_density(texture: Texture, efficiency: Scalars) -> Scalars:
    """ε (m × ∂m/∂φ)_z. Its volume integral times Ms p_z β/J is the azimuthal force, s R κ_ST.

    The paper prints ∂m/∂s here, which gives 1 % of the force.
    """
    return efficiency * _cross_z(texture.m, texture.dm_dphi)


def _integrate(manifold: Manifold, texture: Texture, positions: Array, outward: Array) -> dict[str, Array]:
    """What some cells add to each coefficient, for P = +1 in SI units.

    A coefficient whose definition divides by s is left multiplied by it.
    """
    device = manifold.device
    polarity = manifold.polarity
    chirality = manifold.chirality
    pz = float(polarizer_direction(device)[2])

    def mean(density: Scalars) -> Array:
        return jnp.sum(density) / len(manifold.cell_indices)

    # Ms V/R², where V counts the magnetic cells; a mean over them then needs no tiny volumes in float32.
    moment = device.saturation_magnetization * manifold.volume_per_area
    torque = moment * spin_torque_field(device) * pz
    up, down = (torque_efficiency(device, sign * polarity * pz * texture.m[2]) for sign in (1, -1))  # for P = ±1
    return {
        "G": -moment / GAMMA * polarity * mean(gyrotropic_density(texture)),
        "D_rr": -device.damping * moment / GAMMA * mean(dissipation_density(texture.dm_dr)),
        "D_phiphi": -device.damping * moment / GAMMA * mean(dissipation_density(texture.dm_dphi)),
        "s_kappa_oe": -moment * device.radius * chirality * mean(oersted_density(texture, *positions)),
        "s_kappa_st": torque * mean(spin_torque_density(texture, (up + down) / 2)),
        "s_kappa_st_odd": torque * mean(spin_torque_density(texture, (up - down) / 2)),
        "s_kappa_fl": -torque * device.epsilon_prime * polarity * mean(texture.dm_dr[2]),
        "s_m_phi": chirality * mean(_cross_z(outward, texture.m)),
    }


@jax.jit
def _integrals(manifold: Manifold, points: Array, patch: Array | None, weights: tuple[Array, ...]) -> dict[str, Array]:
    points = jnp.where(jnp.all(points == 0, axis=1, keepdims=True), jnp.array([[1.0, 0.0]]), points)
    outward = points / jnp.linalg.norm(points, axis=1, keepdims=True)
    cos, sin = outward.T[..., None]
    polar = tuple(jnp.stack([w[0], cos * w[1] + sin * w[2], cos * w[2] - sin * w[1]]) for w in weights)
    cells = len(manifold.cell_indices)
    size = math.ceil(cells / math.ceil(cells / _CELLS_AT_ONCE))

    def block(first: Array) -> dict[str, Array]:
        start = jnp.minimum(first, cells - size)  # the last block overlaps the one before, and those cells are emptied
        near = near_snapshots(manifold, patch, start, size)
        near = jnp.where((start + jnp.arange(size) >= first)[None, None], near, 0)
        positions = jax.lax.dynamic_slice_in_dim(manifold.cell_positions, start, size, axis=1)
        integrate = jax.vmap(_integrate, (None, 1, None, 0))
        return integrate(manifold, Texture(*contract(near, polar)), positions, outward.astype(near.dtype))

    return jax.tree.map(lambda parts: parts.sum(axis=0), jax.lax.map(block, jnp.arange(0, cells, size)))


def thiele_integrals(manifold: Manifold, position: ArrayLike) -> dict[str, Array]:
    """G, D_rr, D_phiphi, s_kappa_oe, s_kappa_st and the other integrals at one core position (X, Y), in radii.

    They are differentiable with respect to the position, the snapshots and the device.
    """
    points = jnp.asarray(position, float).reshape(1, 2)
    return {name: value[0] for name, value in _integrals(manifold, points, *patch_weights(manifold, points)).items()}


def sample_integrals(
    manifold: Manifold, points: np.ndarray, done: Callable[[int], None] = lambda _: None
) -> dict[str, np.ndarray]:
    """The integrals at many positions. The tangents exist for one small group of them at a time."""
    samples: dict[str, np.ndarray] = {}
    groups = list(neighbourhoods(manifold, points))
    # LAPACK's threads spin for a while after each solve, and would take the cores from a product that came next.
    at_once = 32 if manifold.neighbors else 1
    for first in range(0, len(groups), at_once):
        batch = [(group, jnp.asarray(points[group])) for group in groups[first : first + at_once]]
        patches = jax.block_until_ready([patch_weights(manifold, here) for _, here in batch])
        for number, ((group, here), patch) in enumerate(zip(batch, patches, strict=True), first + 1):
            for name, values in _integrals(manifold, here, *patch).items():
                samples.setdefault(name, np.empty(len(points)))[group] = values
            done(number * len(group))
    return samples
