"""From samples to a model, whichever source gave them and whichever basis fits them.

A run's states were deformed by its own current and damping. That is taken out first. The model then holds each
coefficient with no push, and its change with each push.
"""

import functools
import math

import numpy as np

from ..thiele.bases.splines import Region
from ..thiele.equation import Term
from ..thiele.model import Model
from .integrals import DAMPING, ENERGY, GYRO
from .samples import Data, Fit, Points, Samples, Smooth

_STEP = 1e-4


def gradient(function: Smooth, q: Points) -> np.ndarray:
    """With the coordinates along the last axis."""
    steps = _STEP * np.concatenate([np.eye(n := q.shape[1]), -np.eye(n)])
    values = np.array(np.split(function(np.concatenate(q + steps[:, None])), 2 * n))
    return np.moveaxis(values[:n] - values[n:], 0, -1) / (2 * _STEP)


def _amplitude(factors: tuple[str, ...], samples: Samples) -> np.ndarray:
    return math.prod((samples.pushes.get(name, np.zeros(1)) for name in factors), start=np.ones(len(samples.q)))


def _times(factor: np.ndarray, values: np.ndarray) -> np.ndarray:
    return factor.reshape(-1, *[1] * (values.ndim - 1)) * values


def _own_energy(fit: Fit, energies: Samples, *parts: Samples) -> Samples:
    """The energies without all that the pushes add."""
    energy = energies.terms[ENERGY]
    for samples in parts:
        for term, values in samples.terms.items():
            if term.quantity in ("energy", "stored") and (amplitude := _amplitude(term.factors, energies)).any():
                energy = energy - amplitude * fit.smooth(samples, values)(energies.q)
    return energies._replace(terms={ENERGY: energy})


def free_velocity(fit: Fit, data: Data) -> Smooth:
    """q̇ = −G⁻¹ ∇E, with no damping and no push."""
    fit.prepare(data)
    energies = _own_energy(fit, data.energies, data.integrals)
    energy, gyro = fit.smooth(energies, energies.terms[ENERGY]), fit.smooth(data.integrals, data.integrals.terms[GYRO])
    return lambda q: -np.linalg.solve(gyro(q), gradient(energy, q)[..., None])[..., 0]


def _shifted(fit: Fit, data: Data, shifts: dict[str, Smooth]) -> dict[Term, np.ndarray]:
    """G and the energy do not change with a free deformation, so all their change is that of the coordinates."""
    energies, q = _own_energy(fit, data.energies, data.integrals), data.integrals.q
    energy, gyro = fit.smooth(energies, energies.terms[ENERGY]), fit.smooth(data.integrals, data.integrals.terms[GYRO])
    slope, g, g_slope = gradient(energy, q), gyro(q), gradient(gyro, q)
    terms = {}
    for name, shift in shifts.items():
        move, stretch = shift(q), gradient(shift, q)
        terms[Term("energy", (name,))] = np.sum(move * slope, axis=1)
        terms[Term("gyro", (name,))] = np.einsum("pijk,pk->pij", g_slope, move) + g @ stretch + stretch.mT @ g
    return terms


def _undeformed(fit: Fit, data: Data, response: Samples) -> Data:
    samples, q = data.integrals, data.integrals.q
    smooth = functools.cache(lambda term: fit.smooth(response, response.terms[term]))
    shifts = {name: smooth(Term("shift", (name,))) for name in fit.slow}
    shifted, acting = _shifted(fit, data, shifts), [name for name in fit.slow if _amplitude((name,), samples).any()]

    # Where a push changes along the run, so does its shift, which stretches the tangents.
    stretch = np.eye(q.shape[1])[None]
    for name in acting:
        stretch = (
            stretch + shifts[name](q)[:, :, None] * gradient(fit.smooth(samples, samples.pushes[name]), q)[:, None]
        )
    back = np.linalg.inv(stretch)

    terms = {}
    for term, values in samples.terms.items():
        if term in (GYRO, DAMPING):
            values = back.mT @ values @ back
        elif term.quantity == "force":
            values = np.einsum("p...i,pij->p...j", values, np.broadcast_to(back, (len(q), *back.shape[1:])))
        for name in acting:
            slope = Term(term.quantity, (*term.factors, name))
            if term == GYRO or slope in response.terms:
                values = values - _times(samples.pushes[name], shifted[slope] if term == GYRO else smooth(slope)(q))
        terms[term] = values
    samples = samples._replace(terms=terms | {term: terms.get(term, 0) + own for term, own in shifted.items()})
    return Data(samples, _own_energy(fit, data.energies, samples, response), response)


def within(data: Data, region: Region) -> Data:
    return Data(*(samples and samples.where(region.contains(samples.q)) for samples in data))  # type: ignore[arg-type]


def assemble(fit: Fit, data: Data, region: Region) -> Model:
    fit.prepare(data)
    if data.response is None or len(data.response.q) < 4:
        return fit.model(Data(data.integrals, _own_energy(fit, data.energies, data.integrals), None), region)
    return fit.model(_undeformed(fit, data, data.response), region)
