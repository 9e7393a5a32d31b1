"""Thiele's integrals over the manifold.

An integrand is a function of the magnetisation and its tangents in each cell. The tangents are taken along the
core's radial and azimuthal directions, per radius R of displacement.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..constants import GAMMA
from ..device import oersted_field, polarizer_direction, spin_torque_field, torque_efficiency
from ..manifold.manifold import Manifold, contract, neighbourhoods, patch_weights

Field = Float[Array, "3 cells"]
Scalars = Float[Array, " cells"]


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


def _integrate(manifold: Manifold, texture: Texture, direction: Array) -> dict[str, Array]:
    """The coefficients for P = +1 in SI units. Those whose definitions divide by s are left multiplied by it."""
    device, polarity, chirality = manifold.device, manifold.polarity, manifold.chirality
    pz, (x, y) = float(polarizer_direction(device)[2]), manifold.cell_positions
    # Ms V/R², where V counts the magnetic cells; a mean over them then needs no tiny volumes in float32.
    moment = device.saturation_magnetization * manifold.volume_per_area
    torque = moment * spin_torque_field(device) * pz
    up, down = (torque_efficiency(device, sign * polarity * pz * texture.m[2]) for sign in (1, -1))  # for P = ±1
    return {
        "G": -moment / GAMMA * polarity * jnp.mean(gyrotropic_density(texture)),
        "D_rr": -device.damping * moment / GAMMA * jnp.mean(dissipation_density(texture.dm_dr)),
        "D_phiphi": -device.damping * moment / GAMMA * jnp.mean(dissipation_density(texture.dm_dphi)),
        "s_kappa_oe": -moment * device.radius * chirality * jnp.mean(oersted_density(texture, x, y)),
        "s_kappa_st": torque * jnp.mean(spin_torque_density(texture, (up + down) / 2)),
        "s_kappa_st_odd": torque * jnp.mean(spin_torque_density(texture, (up - down) / 2)),
        "s_kappa_fl": -torque * device.epsilon_prime * polarity * jnp.mean(texture.dm_dr[2]),
        "s_m_phi": chirality * jnp.mean(_cross_z(direction, texture.m)),
    }


@jax.jit
def _integrals(manifold: Manifold, points: Array, patch: Array | None, weights: tuple[Array, ...]) -> dict[str, Array]:
    centred = jnp.all(points == 0, axis=1, keepdims=True)
    points = jnp.where(centred, jnp.array([[1.0, 0.0]]), points)
    radial = points / jnp.linalg.norm(points, axis=1, keepdims=True)
    cos, sin = radial.T[..., None]
    polar = tuple(jnp.stack([w[0], cos * w[1] + sin * w[2], cos * w[2] - sin * w[1]]) for w in weights)
    jet = contract(manifold.snapshots, patch, polar)
    return jax.vmap(lambda fields, direction: _integrate(manifold, Texture(*fields), direction), (1, 0))(
        jet, radial.astype(jet.dtype)
    )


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
    for number, group in enumerate(neighbourhoods(manifold, points)):
        here = jnp.asarray(points[group])
        for name, values in _integrals(manifold, here, *patch_weights(manifold, here)).items():
            samples.setdefault(name, np.empty(len(points)))[group] = values
        done((number + 1) * len(group))
    return samples
