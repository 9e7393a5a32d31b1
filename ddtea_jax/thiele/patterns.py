"""A dot as its neighbours feel it: the smooth part of m, and how smooth fields deform it.

Its moments are the means over the dot of m times each of the `polynomials`. The stray field outside hardly depends on
the rest of m. Its χ is the change of the mean of m times one of the `field_patterns`, per tesla of another.

A disc stores them for a core on the x axis, C = +1 and its own polarity. With Zernike's ψ_nl, "m n l" is the imaginary
part of ⟨(mx + i my) ψ*⟩, "z n l" is ⟨mz ψ*⟩, and "chi a b" is an entry of χ. Each is s^|k| times an even polynomial.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .bases.polynomial import EvenPolynomial

MODES = [(n, order) for n in range(6) for order in range(-n, n + 1, 2)]
# Each field pattern's angular order l. The even ones are symmetric about the core's radius, but for the last.
_ORDERS = (1, 1, 2, 2, 3, 3, 1, 1, 0)
FIELDS = len(_ORDERS)


class Entry(NamedTuple):
    """Where a disc's stored function belongs, and the k with which it turns as exp(i k φ)."""

    place: tuple[int, ...]
    k: int


IN_PLANE = {f"m {n} {order}": Entry((i,), 1 - order) for i, (n, order) in enumerate(MODES)}
UPRIGHT = {f"z {n} {order}": Entry((i,), -order) for i, (n, order) in enumerate(MODES) if order >= 0 and n <= 3}
# Patterns of unlike symmetry do not mix.
SUSCEPTIBILITIES = {"chi_rr": Entry((0, 0), 0), "chi_phiphi": Entry((1, 1), 0)} | {
    f"chi {a} {b}": Entry((a, b), abs(_ORDERS[a] - _ORDERS[b]))
    for b in range(2, FIELDS)
    for a in range(b % 2, b + 1, 2)
}


def zernike(n: int, order: int, z: np.ndarray) -> np.ndarray:
    """At z = x + iy in radii. Its mean square over the disc is 1."""
    square, m = z.real**2 + z.imag**2, (n - abs(order)) // 2
    radial = sum(
        (-1) ** k * math.comb(n - k, k) * math.comb(n - 2 * k, m - k) * square ** (m - k) for k in range(m + 1)
    )
    return math.sqrt(n + 1) * radial * (z if order >= 0 else z.conj()) ** abs(order)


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
    angles = np.exp(2j * np.pi * np.arange(4 * rings) / (4 * rings))
    return np.outer(np.sqrt((nodes + 1) / 2), angles).ravel(), np.repeat(weights / (8 * rings), 4 * rings)


POINTS, WEIGHTS = _quadrature(8)
# From the moments with the real polynomials to those with ψ*. It is unitary.
_TO_ZERNIKE = polynomials(POINTS) * WEIGHTS @ np.transpose([zernike(*mode, POINTS).conj() for mode in MODES])


def _turns(cores: np.ndarray) -> Float[np.ndarray, "cores fields fields"]:
    """From the patterns that point to each core to the laboratory's."""
    fixed = field_patterns(POINTS).conj() * WEIGHTS
    return np.real([fixed @ field_patterns(POINTS, np.exp(1j * angle)).T for angle in np.angle(cores)])


def multipoles_of_a_disc(stored: Mapping[str, EvenPolynomial], cores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The moments and χ at complex positions in radii."""
    s, direction = np.abs(cores), np.exp(1j * np.angle(cores))
    in_plane, upright = np.zeros((2, len(s), len(MODES)), complex)
    chi = np.zeros((len(s), FIELDS, FIELDS))
    for name, ((mode,), k) in IN_PLANE.items():
        in_plane[:, mode] = 1j * stored[name](s) * s ** abs(k) * direction**k
    for name, ((mode,), k) in UPRIGHT.items():
        upright[:, mode] = stored[name](s) * s ** abs(k) * direction**k * (2 if k else 1)
    for name, ((a, b), k) in SUSCEPTIBILITIES.items():
        chi[:, a, b] = chi[:, b, a] = stored[name](s) * s**k
    in_plane, upright, turns = in_plane @ _TO_ZERNIKE.T.conj(), upright @ _TO_ZERNIKE.T.conj(), _turns(cores)
    return np.stack([in_plane.real, in_plane.imag, upright.real], axis=1), turns @ chi @ turns.swapaxes(1, 2)


def as_a_disc_stores(moments: np.ndarray, chi: np.ndarray, cores: np.ndarray) -> dict[str, tuple[np.ndarray, int]]:
    """The reverse: each stored function's values at the cores, and the power of s that it starts with."""
    direction, turns = np.exp(1j * np.angle(cores)), _turns(cores)
    in_plane = (moments[:, 0] + 1j * moments[:, 1]) @ _TO_ZERNIKE / 1j
    upright, chi = moments[:, 2] @ _TO_ZERNIKE, turns.swapaxes(1, 2) @ chi @ turns
    return {
        name: (np.real(values[:, *index] / direction**k), abs(k))
        for entries, values in ((IN_PLANE, in_plane), (UPRIGHT, upright))
        for name, (index, k) in entries.items()
    } | {name: (chi[:, *index], k) for name, (index, k) in SUSCEPTIBILITIES.items()}
