"""A dot as its neighbours see it: the smooth part of m, and how smooth fields deform it.

Its moments are the means over the dot of m times each of the `polynomials`. The stray field outside hardly depends on
the rest of m. Its χ is the change of the mean of m times one of the `field_patterns`, per tesla of another.

A disc stores them for a core on the x axis, C = +1 and the model's polarity. With Zernike's ψ_nl, "m n l" is the
imaginary part of ⟨(mx + i my) ψ*⟩, "z n l" is ⟨mz ψ*⟩, and "chi a b" is an entry of χ. Each is s^|k| times an even
polynomial.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .polynomial import EvenPolynomial

MODES = [(n, order) for n in range(6) for order in range(-n, n + 1, 2)]
# Each field pattern's angular order l. The even ones are symmetric about the core's radius, but for the last.
_ORDERS = (1, 1, 2, 2, 3, 3, 1, 1, 0)
FIELDS = len(_ORDERS)


class Multipoles(NamedTuple):
    """At some positions of the texture."""

    moments: Float[np.ndarray, "points 3 polynomials"]
    chi: Float[np.ndarray, "points fields fields"]


class StoredSamples(NamedTuple):
    """The values of a function that a disc stores, and the power of s that it starts with."""

    values: Float[np.ndarray, " points"]
    power: int


class Entry(NamedTuple):
    """Where a disc's stored function belongs, and the k with which it turns as exp(i k φ)."""

    place: tuple[int, ...]
    k: int


IN_PLANE = {f"m {n} {order}": Entry((i,), 1 - order) for i, (n, order) in enumerate(MODES)}
PERPENDICULAR = {f"z {n} {order}": Entry((i,), -order) for i, (n, order) in enumerate(MODES) if order >= 0 and n <= 3}
# Patterns of unlike symmetry do not mix.
SUSCEPTIBILITIES = {"chi_rr": Entry((0, 0), 0), "chi_phiphi": Entry((1, 1), 0)} | {
    f"chi {a} {b}": Entry((a, b), abs(_ORDERS[a] - _ORDERS[b]))
    for b in range(2, FIELDS)
    for a in range(b % 2, b + 1, 2)
}


def zernike(n: int, order: int, z: np.ndarray) -> np.ndarray:
    """At z = x + iy in radii. Its mean square over the disc is 1."""
    square = z.real**2 + z.imag**2
    degree = (n - abs(order)) // 2
    radial = sum(
        (-1) ** k * math.comb(n - k, k) * math.comb(n - 2 * k, degree - k) * square ** (degree - k)
        for k in range(degree + 1)
    )
    angular = (z if order >= 0 else z.conj()) ** abs(order)
    return math.sqrt(n + 1) * radial * angular


def polynomials(z: np.ndarray) -> np.ndarray:
    """Re ψ + Im ψ for each of `MODES`: real functions that are orthonormal over the disc."""
    waves = np.array([zernike(*mode, z) for mode in MODES])
    return waves.real + waves.imag


def field_patterns(z: np.ndarray, outward: complex = 1) -> np.ndarray:
    """Bx + i By at z: the nine curl-free fields up to the second degree, orthonormal over the disc.

    They are turned to the direction `outward`. The first two are uniform, along it and across.
    """
    z = z / outward
    fields = [a * zernike(n, -n, z) for n in range(3) for a in (1, 1j)]
    fields += [(a * zernike(2, 0, z) + np.conj(a) * zernike(2, 2, z)) / math.sqrt(2) for a in (1, 1j)]
    return np.array([*fields, zernike(1, 1, z)]) * outward


def _quadrature(rings: int) -> tuple[np.ndarray, np.ndarray]:
    """Complex points on the unit disc, and weights that sum to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(rings)
    radii = np.sqrt((nodes + 1) / 2)
    rays = 4 * rings
    directions = np.exp(2j * np.pi * np.arange(rays) / rays)
    return np.outer(radii, directions).ravel(), np.repeat(weights / (2 * rays), rays)


POINTS, WEIGHTS = _quadrature(8)
# From the moments with the real polynomials to those with ψ*. It is unitary.
_TO_ZERNIKE = polynomials(POINTS) * WEIGHTS @ np.transpose([zernike(*mode, POINTS).conj() for mode in MODES])


def _rotations(cores: np.ndarray) -> Float[np.ndarray, "cores fields fields"]:
    """From the field patterns that point to each core to the laboratory's."""
    laboratory = field_patterns(POINTS).conj() * WEIGHTS
    return np.real([laboratory @ field_patterns(POINTS, np.exp(1j * angle)).T for angle in np.angle(cores)])


def multipoles_of_a_disc(stored: Mapping[str, EvenPolynomial], cores: np.ndarray) -> Multipoles:
    """At complex positions in radii."""
    s = np.abs(cores)
    direction = np.exp(1j * np.angle(cores))
    in_plane, perpendicular = np.zeros((2, len(s), len(MODES)), complex)
    chi = np.zeros((len(s), FIELDS, FIELDS))
    for name, ((mode,), k) in IN_PLANE.items():
        in_plane[:, mode] = 1j * stored[name](s) * s ** abs(k) * direction**k
    for name, ((mode,), k) in PERPENDICULAR.items():
        both_orders = 2 if k else 1  # mz is real, so the order −l is the conjugate of l
        perpendicular[:, mode] = stored[name](s) * s ** abs(k) * direction**k * both_orders
    for name, ((a, b), k) in SUSCEPTIBILITIES.items():
        chi[:, a, b] = chi[:, b, a] = stored[name](s) * s**k

    from_zernike = _TO_ZERNIKE.T.conj()
    in_plane = in_plane @ from_zernike
    perpendicular = perpendicular @ from_zernike
    moments = np.stack([in_plane.real, in_plane.imag, perpendicular.real], axis=1)
    rotations = _rotations(cores)
    return Multipoles(moments, rotations @ chi @ rotations.mT)


def as_a_disc_stores(multipoles: Multipoles, cores: np.ndarray) -> dict[str, StoredSamples]:
    """The reverse of `multipoles_of_a_disc`, before any polynomial is fitted."""
    mx, my, mz = np.moveaxis(multipoles.moments, 1, 0)
    in_plane = (mx + 1j * my) @ _TO_ZERNIKE / 1j
    perpendicular = mz @ _TO_ZERNIKE
    rotations = _rotations(cores)
    chi = rotations.mT @ multipoles.chi @ rotations

    direction = np.exp(1j * np.angle(cores))
    stored = {}
    for entries, values in ((IN_PLANE, in_plane), (PERPENDICULAR, perpendicular)):
        for name, (place, k) in entries.items():
            stored[name] = StoredSamples(np.real(values[:, *place] / direction**k), abs(k))
    for name, (place, k) in SUSCEPTIBILITIES.items():
        stored[name] = StoredSamples(chi[:, *place], k)
    return stored
