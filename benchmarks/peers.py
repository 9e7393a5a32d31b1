"""The polar equation as one would write it for SciPy and for Numba. Time is in ns, and J in 1e10 A/m²."""

import math
from collections.abc import Callable

import numba
import numpy as np
from scipy.integrate import solve_ivp

import ddtea_jax as dd


def coefficient_table(model: dd.Model) -> np.ndarray:
    """|G|, D_rr, D_φφ, k0 and κ_ST over |G(0)|, each as five terms in s²."""
    units = {"G": -1, "D_rr": 1, "D_phiphi": 1, "k0": 1e-9, "kappa_st": 10}
    return np.array([getattr(model, name).coefficients * unit for name, unit in units.items()]) / -model.G(0)


def dop853(
    table: np.ndarray, current: Callable[[float], float], times: np.ndarray, s0: float, tolerance: float
) -> np.ndarray:
    """s and φ. The right-hand side works on plain floats, which is several times as fast as on NumPy's."""
    rows = table.tolist()

    def derivative(t: float, y: np.ndarray) -> tuple[float, float]:
        p = math.exp(2 * y[0])
        g, d_rr, d_pp, k, kappa = [a + p * (b + p * (c + p * (d + p * e))) for a, b, c, d, e in rows]
        force, det = kappa * current(t), g * g + d_rr * d_pp
        return (d_pp * k - g * force) / det, (g * k + d_rr * force) / det

    u, phi = solve_ivp(
        derivative, (times[0], times[-1]), [math.log(s0), 0], "DOP853", times, rtol=tolerance, atol=tolerance
    ).y
    return np.array([np.exp(u), phi])


inlined = numba.njit(fastmath=True, inline="always", error_model="numpy")
threaded = numba.njit(fastmath=True, parallel=True, error_model="numpy")


@inlined
def _value(c: np.ndarray, i: int, p: float) -> float:
    return c[i, 0] + p * (c[i, 1] + p * (c[i, 2] + p * (c[i, 3] + p * c[i, 4])))


@inlined
def _rates(c: np.ndarray, p: float, j: float) -> tuple[float, float]:
    g = _value(c, 0, p)
    d_rr = _value(c, 1, p)
    d_pp = _value(c, 2, p)
    k = _value(c, 3, p)
    force = j * _value(c, 4, p)
    inverse = 1 / (g * g + d_rr * d_pp)
    return (d_pp * k - g * force) * inverse, (g * k + d_rr * force) * inverse


@inlined
def _rk4(c: np.ndarray, s: float, dt: float, j0: float, j1: float, j2: float) -> tuple[float, float]:
    """The new s, and the angle turned."""
    g1, w1 = _rates(c, s * s, j0)
    s2 = s + dt / 2 * s * g1
    g2, w2 = _rates(c, s2 * s2, j1)
    s3 = s + dt / 2 * s2 * g2
    g3, w3 = _rates(c, s3 * s3, j1)
    s4 = s + dt * s3 * g3
    g4, w4 = _rates(c, s4 * s4, j2)
    return s + dt / 6 * (s * g1 + 2 * (s2 * g2 + s3 * g3) + s4 * g4), dt / 6 * (w1 + 2 * (w2 + w3) + w4)


@threaded
def sine_ensemble(c: np.ndarray, drives: np.ndarray, s0: float, dt: float, outputs: int, substeps: int) -> np.ndarray:
    """s and φ for each row (offset, amplitude, angular frequency) of `drives`."""
    out = np.empty((2, len(drives), outputs + 1))
    for i in numba.prange(len(drives)):
        offset, amplitude, omega = drives[i]
        s, phi, j0 = s0, 0.0, offset
        out[0, i, 0], out[1, i, 0] = s, phi
        for k in range(outputs):
            for n in range(k * substeps, (k + 1) * substeps):
                j1 = offset + amplitude * math.sin(omega * (n + 0.5) * dt)
                j2 = offset + amplitude * math.sin(omega * (n + 1) * dt)
                s, turned = _rk4(c, s, dt, j0, j1, j2)
                phi, j0 = phi + turned, j2
            out[0, i, k + 1], out[1, i, k + 1] = s, phi
    return out


@numba.njit(fastmath=True, error_model="numpy")
def sampled(c: np.ndarray, currents: np.ndarray, s: float, dt: float) -> np.ndarray:
    out = np.empty(len(currents))
    for n, j in enumerate(currents):
        out[n] = s = _rk4(c, s, dt, j, j, j)[0]
    return out


@threaded
def noisy_ensemble(
    c: np.ndarray, j: float, s0: float, thermal: float, dt: float, members: int, outputs: int, substeps: int
) -> np.ndarray:
    """s and φ by RK4 between thermal kicks. On an orbit the polar form serves, with Itô's drift μ_φφ kT/s."""
    out = np.empty((2, members, outputs + 1))
    for i in numba.prange(members):
        s, phi = s0, 0.0
        out[0, i, 0], out[1, i, 0] = s, phi
        for k in range(outputs):
            for _ in range(substeps):
                g = _value(c, 0, s * s)
                d_rr = _value(c, 1, s * s)
                d_pp = _value(c, 2, s * s)
                spread = -2 * thermal * dt / (g * g + d_rr * d_pp)
                phi += math.sqrt(spread * d_rr) / s * np.random.standard_normal()
                s += spread * d_rr / (2 * s) + math.sqrt(spread * d_pp) * np.random.standard_normal()
                s, turned = _rk4(c, s, dt, j, j, j)
                phi += turned
            out[0, i, k + 1], out[1, i, k + 1] = s, phi
    return out
