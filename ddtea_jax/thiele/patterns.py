"""The vortex as its neighbours feel it: the smooth part of m(r; X), in Zernike's polynomials ψ_nl(r) on the disc.

With the core on the x axis, "m n l" is the imaginary part of ⟨(mx + i my) ψ*⟩ and "z n l" is ⟨mz ψ*⟩, which is real.
Each is s^|k| times an even polynomial, and turns as exp(i k φ), with k = 1 − l and k = −l. They are stored for C = +1
and the model's own polarity. The stray field outside the dot hardly depends on the rest of m.

A neighbour's field deforms the vortex in turn. "chi a b" is the susceptibility between two of the `field_patterns`,
in 1/T. Those of a uniform field are the model's χ_rr and χ_φφ.
"""

import math
from typing import Any

import numpy as np

DEGREE = 5
MODES = [(n, order) for n in range(DEGREE + 1) for order in range(-n, n + 1, 2)]
# Each stored moment's mode, and its k. A real mz needs no negative l.
MOMENTS = {f"m {n} {order}": ((n, order), 1 - order) for n, order in MODES}
MOMENTS |= {f"z {n} {order}": ((n, order), -order) for n, order in MODES if order >= 0 and n <= 3}
# Each field pattern's angular order l. The even ones are symmetric about the core's radius, but for the last.
_ORDERS = (1, 1, 2, 2, 3, 3, 1, 1, 0)
FIELDS = len(_ORDERS)
# Patterns of unlike symmetry do not mix, and the others do as s^|Δl| times an even polynomial.
SUSCEPTIBILITIES = {f"chi {a} {b}": (a, b) for b in range(2, FIELDS) for a in range(b % 2, b + 1, 2)}
POWERS = {name: abs(k) for name, (_, k) in MOMENTS.items()}
POWERS |= {name: abs(_ORDERS[a] - _ORDERS[b]) for name, (a, b) in SUSCEPTIBILITIES.items()}


def field_patterns(z: np.ndarray, outward: complex = 1) -> np.ndarray:
    """Bx + i By at z: the nine curl-free fields up to the second degree, orthonormal over the disc.

    They are turned to the direction `outward`. The first two are uniform, along it and across.
    """
    z = z / outward
    fields = [a * zernike(n, -n, z) for n in range(3) for a in (1, 1j)]
    fields += [(a * zernike(2, 0, z) + np.conj(a) * zernike(2, 2, z)) / math.sqrt(2) for a in (1, 1j)]
    return np.array([*fields, zernike(1, 1, z)]) * outward


def zernike(n: int, order: int, z: Any) -> Any:
    """At z = x + iy in radii. Its mean square over the disc is 1."""
    square, m = z.real**2 + z.imag**2, (n - abs(order)) // 2
    radial = sum(
        (-1) ** k * math.comb(n - k, k) * math.comb(n - 2 * k, m - k) * square ** (m - k) for k in range(m + 1)
    )
    return math.sqrt(n + 1) * radial * (z if order >= 0 else z.conj()) ** abs(order)


def sample_moments(m: np.ndarray, cells: np.ndarray, core: complex, chirality: int) -> dict[str, float]:
    """Of m with shape (3, cells), whose cells lie at the complex positions `cells`."""
    found = {}
    for name, (mode, k) in MOMENTS.items():
        values = (m[0] + 1j * m[1]) * chirality / 1j if name[0] == "m" else m[2]
        found[name] = float(np.real(np.mean(values * zernike(*mode, cells).conj()) / (core / abs(core)) ** k))
    return found


def smooth_magnetization(moments: dict[str, Any], cores: np.ndarray, points: np.ndarray) -> np.ndarray:
    """m with shape (cores, 3, points), for complex positions in radii."""
    in_plane, upright = np.zeros((2, len(cores), len(points)), complex)
    for name in filter(MOMENTS.__contains__, moments):
        mode, k = MOMENTS[name]
        part = np.outer(
            moments[name](np.abs(cores)) * (cores if k >= 0 else cores.conj()) ** abs(k), zernike(*mode, points)
        )
        if name[0] == "m":
            in_plane += 1j * part
        else:
            upright += part * (2 if k else 1)
    return np.stack([in_plane.real, in_plane.imag, upright.real], axis=1)


def susceptibility(model: Any, s: np.ndarray) -> np.ndarray:
    """χ between the field patterns, with shape (len(s), fields, fields), for a core on the x axis."""
    chi = np.zeros((len(s), FIELDS, FIELDS))
    chi[:, 0, 0], chi[:, 1, 1] = model.chi_rr(s), model.chi_phiphi(s)
    for name in filter(SUSCEPTIBILITIES.__contains__, model.moments):
        a, b = SUSCEPTIBILITIES[name]
        chi[:, a, b] = chi[:, b, a] = model.moments[name](s) * s ** POWERS[name]
    return chi
