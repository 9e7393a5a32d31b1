"""A lattice of like dots in Numba, on the same tables as ours: threads over blocks of dots, and BLAS within a block.

The frame turns at one fixed rate, so that it needs steps no shorter than ours. Units are those of `Equation`.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

import ddtea_jax as dd
from ddtea_jax.support.constants import ENERGY_UNIT, TIME_UNIT

from .peers import serial, threaded

BLOCK, ORDER, MONOMIALS, FIELDS, TERMS = 32, 7, 36, 9, 7


class Tables(NamedTuple):
    near: np.ndarray  # each dot's neighbour of each kind; a missing one is a last row of zeros
    fields: np.ndarray
    pulls: np.ndarray
    chi: np.ndarray
    far: np.ndarray
    kernel: np.ndarray
    dipoles: np.ndarray
    polynomials: np.ndarray  # of each dot at its current: G, D_rr, D_φφ, the stiffness and the torque


def tables(model: dd.Model, network: dd.Network, currents: np.ndarray) -> Tables:
    dipolar: Any = network.dipolar
    links, area = dipolar.pulls, model.device.radius**2 / ENERGY_UNIT
    near = np.full((network.size, len(links.sources)), network.size, np.uint32)
    link, dot = np.nonzero(links.places >= 0)
    near[dot, links.places[link, dot] // links.sources.shape[1]] = links.sources.ravel()[links.places[link, dot]]
    j, polynomials = currents[:, None], np.zeros((network.size, 5, TERMS))
    parts = [(0, "G", -1 / TIME_UNIT), (1, "D_rr", 1 / TIME_UNIT), (2, "D_phiphi", 1 / TIME_UNIT), (4, "kappa_st", j)]
    for row, name, factor in [*parts, (3, "k0", 1), (3, "twist_0", 1), (3, "twist_1", j), (3, "twist_2", j**2)]:
        terms = getattr(model, name).coefficients
        polynomials[:, row, : len(terms)] += terms * factor * area
    matrices = [np.concatenate(list(one.matrices)).copy() for one in (dipolar.fields, links, dipolar.chi)]
    far = dipolar.far.others.astype(np.uint32, order="C"), np.stack(dipolar.far.fields, axis=1).copy()
    return Tables(near, *matrices, *far, dipolar.far.dipoles[0].copy(), polynomials)


@serial
def _gathered(u: np.ndarray, near: np.ndarray, columns: int) -> np.ndarray:
    out = np.empty((*near.shape, columns))
    for i in range(near.shape[0]):
        for k in range(near.shape[1]):
            source, target = u[near[i, k]], out[i, k]
            for a in range(columns):
                target[a] = source[a]
    return out.reshape(len(near), -1)


@serial
def _far_field(moments: np.ndarray, others: np.ndarray, kernel: np.ndarray) -> tuple[float, float, float]:
    bx = by = bz = 0.0
    for k in range(len(others)):
        mx, my, mz = moments[others[k], 0], moments[others[k], 1], moments[others[k], 2]
        bx += kernel[0, k] * mx + kernel[1, k] * my
        by += kernel[1, k] * mx + kernel[2, k] * my
        bz += kernel[3, k] * mz
    return bx, by, bz


@serial
def _patterns(t: Tables, first: int, z: np.ndarray, u: np.ndarray, moments: np.ndarray) -> None:
    for i in range(first, first + BLOCK):
        c = u[i]
        c[0] = 1.0
        for n in range(1, ORDER + 1):
            row = n * (n + 1) // 2
            for k in range(n):
                c[row + k] = c[row - n + k] * z[i].real
            c[row + n] = c[row - 1] * z[i].imag
        for axis in range(3):
            total = 0.0
            for a in range(MONOMIALS):
                total += t.dipoles[axis, a] * c[a]
            moments[0, i, axis] = moments[1, i, axis] = total


@serial
def _deformations(t: Tables, first: int, u: np.ndarray, moments: np.ndarray, gained: np.ndarray) -> None:
    b = _gathered(u, t.near[first : first + BLOCK], MONOMIALS) @ t.fields
    chi, squares = u[first : first + BLOCK, : len(t.chi)].copy() @ t.chi, np.empty((BLOCK, FIELDS**2))
    for n in range(BLOCK):
        i = first + n
        bx, by, _ = _far_field(moments[0], t.far[i], t.kernel[i])
        b[n, 0], b[n, 1] = b[n, 0] + bx, b[n, 1] + by
        for a in range(FIELDS):
            total = 0.0
            for k in range(FIELDS):
                total += chi[n, a * FIELDS + k] * b[n, k]
                squares[n, a * FIELDS + k] = b[n, a] * b[n, k] / 2
            u[i, MONOMIALS + a] = total
        moments[1, i, 0] += u[i, MONOMIALS]
        moments[1, i, 1] += u[i, MONOMIALS + 1]
    np.dot(squares, t.chi.T, gained[first : first + BLOCK])


@serial
def _value(terms: np.ndarray, p: float) -> float:
    value = 0.0
    for k in range(TERMS - 1, -1, -1):
        value = value * p + terms[k]
    return value


@serial
def _velocities(t: Tables, first: int, z: np.ndarray, u: np.ndarray, moments: np.ndarray, gained: np.ndarray) -> None:
    """Each takes the place of its position in `z`."""
    pulls = _gathered(u, t.near[first : first + BLOCK], MONOMIALS + FIELDS) @ t.pulls
    for i in range(first, first + BLOCK):
        (bx, by, bz), pull, c = _far_field(moments[1], t.far[i], t.kernel[i]), pulls[i - first], u[i]
        for a in range(MONOMIALS):
            pull[a] -= t.dipoles[0, a] * bx + t.dipoles[1, a] * by + t.dipoles[2, a] * bz
        for a in range(gained.shape[1]):
            pull[a] -= gained[i, a]
        fx = fy = 0.0
        for n in range(1, ORDER + 1):
            row = n * (n + 1) // 2
            for k in range(n):
                fx -= (n - k) * pull[row + k] * c[row - n + k]
                fy -= (k + 1) * pull[row + k + 1] * c[row - n + k]
        p, own = z[i].real ** 2 + z[i].imag ** 2, t.polynomials[i]
        g, d_rr, d_pp = _value(own[0], p), _value(own[1], p), _value(own[2], p)
        force = complex(fx, fy) * z[i].conjugate() * (1 / p) - complex(_value(own[3], p), _value(own[4], p))
        rates = complex(g * force.imag - d_pp * force.real, -g * force.real - d_rr * force.imag)
        z[i] *= rates * (1 / (g * g + d_rr * d_pp))


@threaded
def lattice(t: Tables, start: np.ndarray, omega: float, dt: float, outputs: int, substeps: int) -> np.ndarray:
    """X + iY with time first, by RK4 in the frame that turns at `omega`."""
    dots = len(start)
    out, u = np.empty((outputs + 1, dots), np.complex128), np.zeros((dots + 1, MONOMIALS + FIELDS))
    moments, gained = np.empty((2, dots, 3)), np.empty((dots, len(t.chi)))
    w, trial, total, z = start.copy(), start.copy(), np.zeros(dots, np.complex128), start.copy()
    out[0] = start
    for step in range(outputs * substeps):
        for stage in range(4):
            angle = omega * dt * (step + (0.0, 0.5, 0.5, 1.0)[stage])
            frame = complex(math.cos(angle), math.sin(angle))
            weight, ahead = (1.0, 2.0, 2.0, 1.0)[stage] * dt / 6, (0.5, 0.5, 1.0, 0.0)[stage] * dt
            for block in numba.prange(dots // BLOCK):
                for i in range(block * BLOCK, (block + 1) * BLOCK):
                    z[i] = trial[i] * frame
                _patterns(t, block * BLOCK, z, u, moments)
            for block in numba.prange(dots // BLOCK):
                _deformations(t, block * BLOCK, u, moments, gained)
            for block in numba.prange(dots // BLOCK):
                _velocities(t, block * BLOCK, z, u, moments, gained)
                for i in range(block * BLOCK, (block + 1) * BLOCK):
                    slope = z[i] * frame.conjugate() - 1j * omega * trial[i]
                    total[i] += weight * slope
                    if stage == 3:
                        w[i], total[i] = w[i] + total[i], 0
                    trial[i] = w[i] + ahead * slope
        if (step + 1) % substeps == 0:
            out[(step + 1) // substeps] = w * frame
    return out
