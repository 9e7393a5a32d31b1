"""The vortex as its neighbours feel it: the smooth part of m(r; X), in Zernike's polynomials ψ_nl(r) on the disc.

With the core on the x axis, "m n l" is the imaginary part of ⟨(mx + i my) ψ*⟩ and "z n l" is ⟨mz ψ*⟩, which is real.
Each is s^|k| times an even polynomial, and turns as exp(i k φ), with k = 1 − l and k = −l. They are stored for C = +1
and the model's own polarity. The stray field outside the dot hardly depends on the rest of m.
"""

import math
from typing import Any

import numpy as np

DEGREE = 5
MODES = [(n, order) for n in range(DEGREE + 1) for order in range(-n, n + 1, 2)]
# Each stored moment's mode, and its k. A real mz needs no negative l.
MOMENTS = {f"m {n} {order}": ((n, order), 1 - order) for n, order in MODES}
MOMENTS |= {f"z {n} {order}": ((n, order), -order) for n, order in MODES if order >= 0 and n <= 3}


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
    for name, moment in moments.items():
        mode, k = MOMENTS[name]
        part = np.outer(moment(np.abs(cores)) * (cores if k >= 0 else cores.conj()) ** abs(k), zernike(*mode, points))
        if name[0] == "m":
            in_plane += 1j * part
        else:
            upright += part * (2 if k else 1)
    return np.stack([in_plane.real, in_plane.imag, upright.real], axis=1)
