"""The fields b(m, r) that inputs exert. A torque is a field too: the one whose precession −γ m × b it is.

Each is in tesla per unit of its input's scale. The solver, the forces and the deformations all read these.
"""

import abc
import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.signal import fftconvolve
from jaxtyping import Array, Float

from ..devices.device import Device, is_tilted, polarizer_azimuth, polarizer_tilt, spin_torque_field
from ..devices.layout import Components, Flat, Layout, Scalars, normalized
from ..support.constants import CURRENT_UNIT, MU0
from ..support.errors import is_traced
from ..support.small import Scalar, Vector, inner


class Push(eqx.Module):
    """A field. It is in proportion to its `factors`: its input, and any of a model's parameters."""

    factors: tuple[str, ...] = eqx.field(static=True, kw_only=True)
    energy_share: ClassVar[float | None] = None  # its energy density over −Ms b·m; a torque has none

    @abc.abstractmethod
    def field(self, m: Flat) -> Vector:
        """Three components, each an array over the cells or a plain zero."""


class Applied(Push):
    """A field that does not depend on m."""

    value: tuple[Array | None, ...]
    energy_share = 1.0

    def field(self, m: Flat) -> Vector:
        return _with_zeros(self.value)


class Slonczewski(Push):
    """The damping-like torque, b = β ε m × p, with the efficiency ε = ε₀ / (1 + λ m·p)."""

    strength: Array  # β ε₀
    polarizer: tuple[Array | None, ...]
    asymmetry: Array | None  # λ

    def field(self, m: Flat) -> Vector:
        p, (mx, my, mz) = _with_zeros(self.polarizer), m
        size = self.strength if self.asymmetry is None else self.strength / (1 + self.asymmetry * inner(p, m))
        m_cross_p = inner((p[2], -p[1]), (my, mz)), inner((p[0], -p[2]), (mz, mx)), inner((p[1], -p[0]), (mx, my))
        return [inner([size], [part]) for part in m_cross_p]


class FieldLike(Applied):
    """The field-like torque, b = β ε′ p. It is no part of the magnet's energy."""

    energy_share = None  # type: ignore[assignment]


def _with_zeros(components: tuple[Array | None, ...]) -> Vector:
    return [0.0 if part is None else part for part in components]


def _is(value: Scalar, number: float) -> bool:
    return not is_traced(value) and bool(value == number)


def as_flat(field: Vector | Components, layout: Layout) -> Flat:
    """A push's field as one array, which is zero outside the magnet."""
    return jnp.stack([layout.inside[0] * part for part in field])


def parity(push: Push, mirror: Sequence[int] | np.ndarray, layout: Layout) -> float:
    """+1 if the push acts alike on a state and on its image under these factors on m, and −1 if it is reversed.

    It lies in between if the push has a part of each kind.
    """
    shape, flip = (3, *layout.inside.shape[1:]), np.reshape(mirror, (3, 1, 1)).astype(np.float32)
    m = normalized(layout.inside * np.random.default_rng(0).standard_normal(shape, np.float32))
    own, image = (as_flat(push.field(state), layout) for state in (m, m * flip))
    return float(jnp.sum(own * flip * image) / jnp.sum(own**2)) if own.any() else 1.0


def wire_field(current: Scalars, layout: Layout) -> Float[Array, "2 nz cells"]:
    """∫ j(r′) ẑ × (r − r′) / 2π|r − r′|² dA′ over the cells: the field of endless wires, over μ0."""
    _, ny, nx = layout.mask.shape
    x, y = (jnp.arange(1 - n, n, dtype=step.dtype) * step for n, step in zip((nx, ny), layout.spacing, strict=True))
    x, y = jnp.meshgrid(x, y)
    share = jnp.prod(layout.spacing) / (2 * math.pi) / (x**2 + y**2).at[ny - 1, nx - 1].set(1)
    section = layout.unflatten(current)[0].max(axis=0)
    field = jnp.stack([fftconvolve(kernel * share, section, "valid") for kernel in (-y, x)])
    return layout.flatten(jnp.broadcast_to(field[:, None], (2, *layout.mask.shape)))


def oersted(device: Device, layout: Layout) -> Applied:
    """The field inside a long conductor that has the dot's cross-section."""
    x, y = layout.positions
    profile = (-y / 2, x / 2) if device.shape == "disc" else wire_field(layout.inside, layout)
    bx, by = (jnp.asarray(MU0 * CURRENT_UNIT * device.radius, x.dtype) * part for part in profile)
    return Applied((bx, by, None), factors=("J", "oersted"))


def spin_torques(device: Device, layout: Layout) -> dict[str, Push]:
    """Slonczewski's, whose efficiency is pol Λ² / (Λ² + 1 + (Λ² − 1) m·p)."""

    def number(value: Scalar) -> Array:
        return jnp.asarray(value, layout.mask.dtype)

    in_plane, upright = polarizer_tilt(device)
    px, py = (number(in_plane * part) if is_tilted(device) else None for part in polarizer_azimuth(device))
    polarizer = px, py, number(upright)
    beta = number(spin_torque_field(device) * CURRENT_UNIT)
    beta = beta if layout.weight is None else layout.per_moment(beta)[0]
    square = device.slonczewski_lambda**2
    asymmetry = None if _is(square, 1) else number((square - 1) / (square + 1))
    strength = beta * number(device.spin_polarization * square / (square + 1))
    torques: dict[str, Push] = {"torque": Slonczewski(strength, polarizer, asymmetry, factors=("J", "polarization"))}
    if not _is(device.epsilon_prime, 0):
        size = beta * number(device.epsilon_prime)
        torques["field_like"] = FieldLike(
            tuple(None if part is None else size * part for part in polarizer), factors=("J",)
        )
    return torques
