"""The polar equation as a good engineer would write it for SciPy and Numba. Time is in ns, and J in 1e10 A/m²."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scipy.integrate import odeint
from scipy.interpolate import NdBSpline

import ddtea_jax as dd

LANES = 256  # members that one thread steps together, innermost, so that LLVM vectorises over them
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))


def coefficient_table(model: dd.Model) -> np.ndarray:
    """|G|, D_rr, D_φφ, k0 and κ_ST over |G(0)|, each as five terms in s²."""
    units = {"G": -1, "D_rr": 1, "D_phiphi": 1, "k0": 1e-9, "kappa_st": 10}
    return np.array([getattr(model, name).coefficients * unit for name, unit in units.items()]) / -model.G(0)


def lsoda(
    table: np.ndarray, current: Callable[[float], float], times: np.ndarray, s0: float, tolerance: float
) -> np.ndarray:
    """s and φ. The right-hand side works on plain floats, which is several times as fast as on NumPy's."""
    rows = table.tolist()

    def derivative(y: np.ndarray, t: float) -> tuple[float, float]:
        p = math.exp(2 * y[0])
        g, d_rr, d_pp, k, kappa = [a + p * (b + p * (c + p * (d + p * e))) for a, b, c, d, e in rows]
        force, det = kappa * current(t), g * g + d_rr * d_pp
        return (d_pp * k - g * force) / det, (g * k + d_rr * force) / det

    u, phi = odeint(derivative, [math.log(s0), 0], times, rtol=tolerance, atol=tolerance).T
    return np.array([np.exp(u), phi])


def on_maps(model: dd.Model, current: Callable[[float], float], times: np.ndarray, tolerance: float) -> np.ndarray:
    """X and Y in radii, from (0.2, 0), with J in A/m². One spline holds all the maps, so a step needs three calls."""
    maps, area = model.maps, model.device.radius**2
    values = np.stack([maps.splines[name] for name in ("G", "D_xx", "D_xy", "D_yy", "torque_x", "torque_y")], axis=-1)
    knots = tuple(
        low + maps.spacing * np.arange(-3, n + 1) for low, n in zip(maps.corner[::-1], values.shape, strict=False)
    )
    spline, energy = NdBSpline(knots, values, 3), NdBSpline(knots, maps.splines["energy"] / area, 3)

    def derivative(position: np.ndarray, t: float) -> tuple[float, float]:
        at, j = position[::-1], current(t)
        g, xx, xy, yy, torque_x, torque_y = spline(at).tolist()
        fx, fy = float(energy(at, nu=(0, 1))) + j * torque_x, float(energy(at, nu=(1, 0))) + j * torque_y
        det = (xx * yy - xy * xy + g * g) * 1e9
        return (yy * fx - (xy - g) * fy) / det, (xx * fy - (xy + g) * fx) / det

    return odeint(derivative, [0.2, 0], times, rtol=tolerance, atol=tolerance).T


inlined = numba.njit(fastmath=True, inline="always", error_model="numpy")
serial = numba.njit(fastmath=True, error_model="numpy")
threaded = numba.njit(fastmath=True, parallel=True, error_model="numpy")


@inlined
def _row(c: np.ndarray) -> tuple[float, ...]:
    return c[0], c[1], c[2], c[3], c[4]


@inlined
def in_registers(table: np.ndarray) -> tuple[tuple[float, ...], ...]:
    """Unlike an array, a tuple cannot alias the output, which would stop the vectoriser."""
    return _row(table[0]), _row(table[1]), _row(table[2]), _row(table[3]), _row(table[4])


@inlined
def sine(cycles: float) -> float:
    """sin(2π cycles) as a polynomial, because a call of libm would stop the vectoriser."""
    half_turns = np.floor(2 * cycles + 0.5)
    x = math.pi * (2 * cycles - half_turns)
    q, c = x * x, _SINE
    high = c[6] + q * (c[7] + q * (c[8] + q * (c[9] + q * c[10])))
    value = x * (c[0] + q * (c[1] + q * (c[2] + q * (c[3] + q * (c[4] + q * (c[5] + q * high))))))
    return value * (1 - 2 * (half_turns - 2 * np.floor(half_turns / 2)))


@inlined
def _value(c: Any, p: float) -> float:
    return c[0] + p * (c[1] + p * (c[2] + p * (c[3] + p * c[4])))


@inlined
def rates(c: Any, p: float, j: float) -> tuple[float, float]:
    g, d_rr, d_pp, k, force = _value(c[0], p), _value(c[1], p), _value(c[2], p), _value(c[3], p), j * _value(c[4], p)
    inverse = 1 / (g * g + d_rr * d_pp)
    return (d_pp * k - g * force) * inverse, (g * k + d_rr * force) * inverse


@inlined
def _rk4(c: Any, s: float, dt: float, j0: float, j1: float, j2: float) -> tuple[float, float]:
    """The new s, and the angle turned."""
    g1, w1 = rates(c, s * s, j0)
    s2 = s + dt / 2 * s * g1
    g2, w2 = rates(c, s2 * s2, j1)
    s3 = s + dt / 2 * s2 * g2
    g3, w3 = rates(c, s3 * s3, j1)
    s4 = s + dt * s3 * g3
    g4, w4 = rates(c, s4 * s4, j2)
    return s + dt / 6 * (s * g1 + 2 * (s2 * g2 + s3 * g3) + s4 * g4), dt / 6 * (w1 + 2 * (w2 + w3) + w4)


@serial
def _sine_step(
    table: np.ndarray, drives: np.ndarray, s: np.ndarray, phi: np.ndarray, j: np.ndarray, t: float, dt: float
) -> None:
    c = in_registers(table)
    offset, amplitude, frequency = drives[0], drives[1], drives[2]
    for i in range(len(s)):
        j1 = offset[i] + amplitude[i] * sine(frequency[i] * (t + dt / 2))
        j2 = offset[i] + amplitude[i] * sine(frequency[i] * (t + dt))
        s[i], turned = _rk4(c, s[i], dt, j[i], j1, j2)
        phi[i] += turned
        j[i] = j2


@threaded
def sine_ensemble(
    table: np.ndarray, drives: np.ndarray, s0: float, dt: float, outputs: int, substeps: int
) -> np.ndarray:
    """s and φ, with time first, for each column (offset, amplitude, frequency) of `drives`."""
    members = drives.shape[1]
    out = np.empty((2, outputs + 1, members))
    for block in numba.prange(math.ceil(members / LANES)):
        first, end = block * LANES, min((block + 1) * LANES, members)
        own = drives[:, first:end].copy()
        s, phi, j = np.full(end - first, s0), np.zeros(end - first), own[0].copy()
        for k in range(outputs + 1):
            _store(out, k, first, s, phi)
            for n in range(k * substeps, min(k + 1, outputs) * substeps):
                _sine_step(table, own, s, phi, j, n * dt, dt)
    return out


@serial
def _store(out: np.ndarray, k: int, first: int, s: np.ndarray, phi: np.ndarray) -> None:
    for i in range(len(s)):
        out[0, k, first + i], out[1, k, first + i] = s[i], phi[i]


@serial
def sampled(table: np.ndarray, currents: np.ndarray, s: float, dt: float) -> np.ndarray:
    c, out = in_registers(table), np.empty(len(currents))
    for n, j in enumerate(currents):
        out[n] = s = _rk4(c, s, dt, j, j, j)[0]
    return out


@inlined
def _uniform(counter: np.uint64) -> float:
    """SplitMix64, which has no state and so vectorises."""
    bits = counter * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return (np.int32(bits >> np.uint64(33)) + 0.5) / 2**31


@inlined
def _scaled(x: float, total: float, factor: float) -> tuple[float, float]:
    small = x * factor < 1
    return x + small * x * (factor - 1), total - small * math.log(factor)


@inlined
def _log(x: float) -> float:
    """To 1e-7 on (2⁻³², 1), without libm: scale into (1/2, 1], and sum the series of artanh."""
    total = 0.0
    x, total = _scaled(x, total, 65536.0)
    x, total = _scaled(x, total, 256.0)
    x, total = _scaled(x, total, 16.0)
    x, total = _scaled(x, total, 4.0)
    x, total = _scaled(x, total, 2.0)
    z = (x - 1) / (x + 1)
    q = z * z
    return total + 2 * z * (1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q / 11)))))


@serial
def _normals(normal: np.ndarray, first: int) -> None:
    for i in range(normal.shape[1]):
        radius = math.sqrt(-2 * _log(_uniform(np.uint64(2 * (first + i) + 1))))
        cycles = _uniform(np.uint64(2 * (first + i) + 2))
        normal[0, i], normal[1, i] = radius * sine(cycles), radius * sine(cycles + 0.25)


@serial
def _noisy_step(
    table: np.ndarray, s: np.ndarray, phi: np.ndarray, normal: np.ndarray, j: float, heat: float, dt: float
) -> None:
    c = in_registers(table)
    for i in range(len(s)):
        p = s[i] * s[i]
        g, d_rr, d_pp = _value(c[0], p), _value(c[1], p), _value(c[2], p)
        spread = -2 * heat * dt / (g * g + d_rr * d_pp)
        phi[i] += math.sqrt(spread * d_rr) / s[i] * normal[0, i]
        kicked = s[i] + spread * d_rr / (2 * s[i]) + math.sqrt(spread * d_pp) * normal[1, i]
        s[i], turned = _rk4(c, kicked, dt, j, j, j)
        phi[i] += turned


@threaded
def noisy_ensemble(
    table: np.ndarray, j: float, s0: float, heat: float, dt: float, members: int, outputs: int, substeps: int
) -> np.ndarray:
    """s and φ by RK4 between thermal kicks. On an orbit the polar form serves, with Itô's drift μ_φφ kT/s."""
    out = np.empty((2, outputs + 1, members))
    for block in numba.prange(math.ceil(members / LANES)):
        first = block * LANES
        count = min(LANES, members - first)
        s, phi, normal = np.full(count, s0), np.zeros(count), np.empty((2, count))
        for k in range(outputs + 1):
            _store(out, k, first, s, phi)
            for n in range(k * substeps, min(k + 1, outputs) * substeps):
                _normals(normal, n * members + first)
                _noisy_step(table, s, phi, normal, j, heat, dt)
    return out
