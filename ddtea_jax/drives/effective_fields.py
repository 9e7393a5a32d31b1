"""The fields b(m, r) that inputs exert. A torque is a field too: the one whose precession −γ m × b it is.

Each is in tesla per unit of its input's scale. The solver, the forces and the deformations all read these.
"""

import abc
import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..devices.device import Device
from ..devices.layout import Components, Flat, Layout, Scalars, cross, normalized
from ..devices.torques import current_profile, from_the_contact, polarizer_on, spin_torque_field
from ..support.arrays import Scalar, in_precision, module_of
from ..support.constants import ANISOTROPY_UNIT, BOHR_MAGNETON, CURRENT_UNIT, DMI_UNIT, ELEMENTARY_CHARGE, HBAR, MU0
from ..support.errors import is_traced
from ..support.small import Vector, inner, times


class EffectiveField(eqx.Module):
    """A field. It is in proportion to its `factors`: its input, and any of a model's parameters."""

    factors: tuple[str, ...] = eqx.field(static=True, kw_only=True)
    energy_share: ClassVar[float | None] = None  # its energy density over −Ms b·m; a torque has none
    term: ClassVar[str | None] = None  # of the magnet's energy, to which it adds
    depends_on_m: ClassVar[bool] = True

    @abc.abstractmethod
    def field(self, m: Flat) -> Vector:
        """Three components, each an array over the cells or a plain zero."""


class Applied(EffectiveField):
    """A field that does not depend on m."""

    value: tuple[Array | None, ...]
    energy_share: ClassVar[float | None] = 1.0
    term: ClassVar[str | None] = "zeeman"
    depends_on_m = False

    def field(self, m: Flat) -> Vector:
        return _with_zeros(self.value)


class Slonczewski(EffectiveField):
    """The damping-like torque, b = β ε m × p, with the efficiency ε = ε₀ / (1 + λ m·p)."""

    strength: Array  # β ε₀, for all cells or for each
    polarizer: tuple[Array | None, ...]
    asymmetry: Array | None  # λ

    def field(self, m: Flat) -> Vector:
        p, (mx, my, mz) = _with_zeros(self.polarizer), m
        size = self.strength if self.asymmetry is None else self.strength / (1 + self.asymmetry * inner(p, m))
        m_cross_p = inner((p[2], -p[1]), (my, mz)), inner((p[0], -p[2]), (mz, mx)), inner((p[1], -p[0]), (mx, my))
        return [times(size, part) for part in m_cross_p]


class FieldLike(Applied):
    """The field-like torque, b = β ε′ p. It is no part of the magnet's energy."""

    energy_share = term = None


class ZhangLi(EffectiveField):
    """b = −(m × a + ξ a)/γ with a = (u·∇)m. The differences are central, and one-sided at an edge."""

    strength: Array  # −u/γ, in tesla times radii
    nonadiabaticity: Array
    layout: Layout
    axis: int = eqx.field(static=True)

    def field(self, m: Flat) -> Vector:
        before, after = self.layout.neighbours(m, self.axis)
        has_before, has_after = self.layout.neighbours(self.layout.inside, self.axis)
        distance = (1 + has_before * has_after) * self.layout.spacing[self.axis]
        a = (after - before + (has_before - has_after) * m) * ((self.layout.inside[0] * self.strength)[None] / distance)
        return [turned + self.nonadiabaticity * along for turned, along in zip(cross(m, a), a, strict=True)]


class Uniaxial(EffectiveField):
    """b = (2K/Ms) (m·u) u."""

    strength: Array
    axis: tuple[float, ...] = eqx.field(static=True)
    energy_share, term = 0.5, "anisotropy"

    def field(self, m: Flat) -> Vector:
        size = self.strength * inner(self.axis, list(m))
        return [times(size, part) for part in self.axis]


class Interfacial(EffectiveField):
    """The DMI's b = (2D/Ms) (∂x mz, ∂y mz, −∇·m). A neighbour that is missing at an edge is dropped."""

    strength: Array  # 2D / Ms R
    layout: Layout
    energy_share, term = 0.5, "dmi"

    def field(self, m: Flat) -> Vector:
        def slope(values: Array, axis: int) -> Array:
            before, after = self.layout.neighbours(values, axis)
            return self.strength / (2 * self.layout.spacing[axis]) * (after - before)

        return slope(m[2], 0), slope(m[2], 1), -slope(m[0], 0) - slope(m[1], 1)


def _with_zeros(components: tuple[Array | None, ...]) -> Vector:
    return [0.0 if part is None else part for part in components]


def _is(value: Scalar, number: float) -> bool:
    return not is_traced(value) and bool(value == number)


def as_flat(field: Vector | Components, layout: Layout) -> Flat:
    """A field's components as one array, which is zero outside the magnet."""
    (inside,) = layout.inside
    return module_of(field, layout).stack([inside * part for part in field])


def parity(field: EffectiveField, mirror: Sequence[int] | np.ndarray, layout: Layout) -> float:
    """+1 if the field acts alike on a state and on its image under these factors on m, and −1 if it is reversed.

    It lies in between if the field has a part of each kind. A random state tells.
    """
    flip = np.reshape(mirror, (3, 1, 1)).astype(np.float32)
    noise = np.random.default_rng(0).standard_normal((3, *layout.inside.shape[1:]), np.float32)
    m = normalized(layout.inside * noise)
    on_the_state = as_flat(field.field(m), layout)
    on_the_image = as_flat(field.field(m * flip), layout)
    if not on_the_state.any():
        return 1.0
    return float((on_the_state * flip * on_the_image).sum() / (on_the_state**2).sum())


def wire_field(current: Scalars, layout: Layout) -> Float[Array, "2 nz cells"]:
    """∫ j(r′) ẑ × (r − r′) / 2π|r − r′|² dA′ over the cells: the field of endless wires, over μ0."""
    xp, (_, ny, nx) = module_of(current, layout), layout.mask.shape
    dx, dy = layout.spacing
    x, y = xp.meshgrid(xp.arange(1 - nx, nx) * dx, xp.arange(1 - ny, ny) * dy)
    square = x**2 + y**2
    kernels = xp.stack([-y, x]) * (dx * dy / (2 * math.pi) / xp.where(square > 0, square, 1))[None]
    section = layout.unflatten(current)[0, :1]
    convolved = xp.fft.irfft2(xp.fft.rfft2(kernels) * xp.fft.rfft2(section, x.shape), x.shape)
    return layout.flatten(xp.broadcast_to(convolved[:, None, ny - 1 :, nx - 1 :], (2, *layout.mask.shape)))


def oersted(device: Device, layout: Layout) -> Applied:
    """The field of an endless conductor that has the current's cross-section."""
    if device.contact_radius:
        x, y = from_the_contact(device, layout)
        square = x**2 + y**2
        falling = device.contact_radius / device.radius / (2 * module_of(square).where(square < 1, 1, square))
        field = -y * falling, x * falling
    elif device.shape == "disc" and not device.current_profile:
        x, y = layout.positions
        field = -y / 2, x / 2
    else:
        profile = current_profile(device, layout)
        field = tuple(wire_field(layout.inside if profile is None else profile[None], layout))
    bx, by = (in_precision(MU0 * CURRENT_UNIT * device.radius * part, layout.mask.dtype) for part in field)
    return Applied((bx, by, None), factors=("J", "oersted"))


def _per_moment(value: Scalar, layout: Layout) -> Array:
    """A number that is divided by Ms, for all cells or for each."""
    value = in_precision(value, layout.mask.dtype)
    return value if layout.weight is None else layout.per_moment((value * layout.inside[0])[None])[0]


def spin_torques(device: Device, layout: Layout) -> dict[str, EffectiveField]:
    """Slonczewski's, whose efficiency is pol Λ² / (Λ² + 1 + (Λ² − 1) m·p)."""

    def number(value: Scalar) -> Array:
        return in_precision(value, layout.mask.dtype)

    polarizer, profile = polarizer_on(device, layout), current_profile(device, layout)
    beta = _per_moment(spin_torque_field(device) * CURRENT_UNIT * (1 if profile is None else profile), layout)
    square = device.slonczewski_lambda**2
    asymmetry = None if _is(square, 1) else number((square - 1) / (square + 1))
    strength = beta * number(device.spin_polarization * square / (square + 1))
    torques: dict[str, EffectiveField] = {
        "torque": Slonczewski(strength, polarizer, asymmetry, factors=("J", "polarization"))
    }
    if not _is(device.epsilon_prime, 0):
        size = beta * number(device.epsilon_prime)
        torques["field_like"] = FieldLike(
            tuple(None if part is None else size * part for part in polarizer), factors=("J",)
        )
    return torques


def flows_through(device: Device) -> bool:
    """Whether a current in the plane passes through the dot, and not only under it."""
    return _is(device.spin_hall_angle, 0) or not _is(device.nonadiabaticity, 0)


def torques_in_plane(name: str, axis: int, device: Device, layout: Layout) -> dict[str, EffectiveField]:
    """Of a current along x (0) or y (1). Zhang and Li's drift is u = −P μB j / (e Ms (1 + ξ²))."""
    torques: dict[str, EffectiveField] = {}
    per_electron = CURRENT_UNIT / ELEMENTARY_CHARGE / device.saturation_magnetization
    if flows_through(device):
        drift = -device.spin_polarization * (BOHR_MAGNETON * per_electron) / (1 + device.nonadiabaticity**2)
        strength, xi = -drift / (device.gamma * device.radius), in_precision(device.nonadiabaticity, layout.mask.dtype)
        torques[f"drift {name}"] = ZhangLi(
            _per_moment(strength, layout), xi, layout, axis, factors=(name, "polarization")
        )
    if not _is(device.spin_hall_angle, 0):
        one = in_precision(1, layout.mask.dtype)
        size = _per_moment(device.spin_hall_angle / 2 * (HBAR * per_electron) / device.thickness, layout)
        spin = (None, one, None) if axis == 0 else (-one, None, None)  # ẑ × j
        torques[f"spin-orbit {name}"] = Slonczewski(size, spin, None, factors=(name,))
    return torques


def anisotropy(device: Device, layout: Layout) -> dict[str, EffectiveField]:
    varied, axis = layout.variation(device, "anisotropy"), np.array(device.anisotropy_axis, float)
    strength = 2 * ANISOTROPY_UNIT / device.saturation_magnetization * (1 if varied is None else varied[0])
    return {"K": Uniaxial(_per_moment(strength, layout), tuple((axis / np.linalg.norm(axis)).tolist()), factors=("K",))}


def dmi(device: Device, layout: Layout) -> dict[str, EffectiveField]:
    strength = 2 * DMI_UNIT / (device.saturation_magnetization * device.radius)
    return {"D": Interfacial(_per_moment(strength, layout), layout, factors=("D",))}
