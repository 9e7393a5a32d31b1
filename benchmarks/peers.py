"""The polar equation as a good engineer would write it for SciPy and Numba. Time is in ns, and J in 1e10 A/m²."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy.integrate import odeint

import ddtea_jax as dd

LANES = 256  # members that one thread steps together, innermost, so that LLVM vectorises over them
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))


def plain(model: dd.Model) -> dd.Model:
    """With only the paper's terms, which are all that the peers have."""
    return dataclasses.replace(model, **dict.fromkeys(("twist_0", "twist_1", "twist_2"), dd.EvenPolynomial([0.0])))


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


def by_diffrax(table: np.ndarray, times: np.ndarray, s0: float, tolerance: float) -> Callable[[], jax.Array]:
    """X and Y under the trajectory's sine, as a user of JAX would first write it."""

    def velocity(t: jax.Array, position: jax.Array, _: None) -> jax.Array:
        g, d_rr, d_pp, k, kappa = (jnp.polyval(row[::-1], position @ position) for row in table)
        force, (x, y) = kappa * (-7.5 + jnp.sin(2 * jnp.pi * 5e-3 * t)), position
        growth, omega = d_pp * k - g * force, g * k + d_rr * force
        return jnp.stack([growth * x - omega * y, growth * y + omega * x]) / (g * g + d_rr * d_pp)

    options = {"saveat": diffrax.SaveAt(ts=times), "stepsize_controller": diffrax.PIDController(tolerance, tolerance)}
    arguments = diffrax.ODETerm(velocity), diffrax.Tsit5(), times[0], times[-1], None, np.array([s0, 0])
    return jax.jit(lambda: diffrax.diffeqsolve(*arguments, max_steps=None, **options).ys.T)


def map_table(model: dd.Model) -> np.ndarray:
    """G, D, the torque and the energy over R², as splines with the maps innermost."""
    splines = model.maps.splines
    maps = [splines[name] * 1e9 for name in ("G", "D_xx", "D_xy", "D_yy")]
    maps += [splines["torque_x"] * 1e10, splines["torque_y"] * 1e10, splines["energy"] / model.device.radius**2]
    return np.stack(maps, axis=-1)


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


@inlined
def _knots(place: float) -> tuple[int, tuple[float, ...], tuple[float, ...]]:
    """The first of four, their weights, and the weights' slopes."""
    u = place - int(place)
    v = 1 - u
    weights = v**3 / 6, 2 / 3 - u**2 + u**3 / 2, 2 / 3 - v**2 + v**3 / 2, u**3 / 6
    return int(place), weights, (-(v**2) / 2, u * (1.5 * u - 2), v * (2 - 1.5 * v), u**2 / 2)


@inlined
def _map_velocity(maps: np.ndarray, place: complex, spacing: float, j: float) -> complex:
    (column, wx, sx), (row, wy, sy) = _knots(place.real), _knots(place.imag)
    g = xx = xy = yy = fx = fy = 0.0
    for i in range(4):
        for k in range(4):
            w, c = wy[i] * wx[k], maps[row + i, column + k]
            g, xx, xy, yy = g + w * c[0], xx + w * c[1], xy + w * c[2], yy + w * c[3]
            fx += w * j * c[4] + wy[i] * sx[k] * c[6] / spacing
            fy += w * j * c[5] + sy[i] * wx[k] * c[6] / spacing
    return complex(yy * fx - (xy - g) * fy, xx * fy - (xy + g) * fx) * (1 / (xx * yy - xy * xy + g * g))


@serial
def on_maps(
    maps: np.ndarray, x0: float, y0: float, spacing: float, every: float, outputs: int, steps: int
) -> np.ndarray:
    """X and Y in radii by RK4, from (0.2, 0) under a sine of 5 MHz. The knots start at (x0, y0)."""
    out, z, dt, corner = np.empty((2, outputs)), 0.2 + 0j, every / steps, complex(x0, y0)
    for n in range(outputs * steps):
        if n % steps == 0:
            out[0, n // steps], out[1, n // steps] = z.real, z.imag
        slope = total = 0j
        for part, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
            place = (z + part * dt * slope - corner) * (1 / spacing)
            slope = _map_velocity(maps, place, spacing, -7 + sine(5e-3 * (n + part) * dt))
            total += weight * slope
        z += dt / 6 * total
    return out
