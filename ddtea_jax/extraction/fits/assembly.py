"""From samples to a model, whichever source gave them and whichever basis fits them.

A run's states were deformed by its current and its damping, and a constrained minimum by its constraints. That is
taken out first. The model then holds each coefficient with no field acting, and its change with each field.
"""

import functools

import numpy as np
from jaxtyping import Float

from ...bases.basis import Term
from ...bases.regions import Points, Region
from ...thiele.model import Model
from ..projection.integrals import DAMPING, ENERGY, GYRO
from ..projection.samples import Data, Samples, Smooth, gradient
from ..projection.sampling import FreeMotion
from .fit import Fit

_FEWEST_RESPONSES = 4  # points, through which the lowest polynomials can be fitted
# Two coordinates are conjugate if |Gᵢⱼ| is this share of its bound √(Dᵢᵢ Dⱼⱼ)/α. A rigid wall's reach 1.
_CONJUGATE = 0.3


def _amplitude(factors: tuple[str, ...], samples: Samples) -> Float[np.ndarray, " points"]:
    """The product of some fields' amplitudes at each point."""
    product = np.ones(len(samples.q))
    for name in factors:
        product = product * samples.amplitudes.get(name, 0.0)
    return product


def _undriven_energies(fit: Fit, energies: Samples, *driven: Samples) -> Samples:
    """E₀ = E − Σ aₖ Eₖ − Σ aₖ aₗ (Eₖₗ + Sₖₗ), where the fields acted with the amplitudes a.

    The `driven` samples have the terms: the "energy" E, and the energy Sₖₗ that is "stored" in the deformations.
    """
    energy = energies.terms[ENERGY]
    for samples in driven:
        for term, values in samples.terms.items():
            amplitude = _amplitude(term.factors, energies)
            if term.quantity in ("energy", "stored") and amplitude.any():
                energy = energy - amplitude * fit.smooth(samples, values)(energies.q)
    return energies._replace(terms={ENERGY: energy})


def _energy_and_gyro(fit: Fit, data: Data) -> tuple[Smooth, Smooth]:
    energies = _undriven_energies(fit, data.energies, data.integrals)
    return fit.smooth(energies, energies.terms[ENERGY]), fit.smooth(data.integrals, data.integrals.terms[GYRO])


def _conjugate_count(fit: Fit, integrals: Samples) -> int:
    """How many of the coordinates come in conjugate pairs. The first two always do."""
    gyro = integrals.terms[GYRO]
    norms = np.sqrt(np.diagonal(integrals.terms[DAMPING], 0, 1, 2) / fit.device.damping)
    count = 2
    while count + 1 < gyro.shape[1]:
        i, j = count, count + 1
        if np.median(np.abs(gyro[:, i, j]) / (norms[:, i] * norms[:, j])) < _CONJUGATE:
            break
        count += 2
    return count


def free_motion(fit: Fit, data: Data) -> FreeMotion:
    """G q̇ = −∇E among the conjugate coordinates, with no damping and no input."""
    fit.prepare(data)
    energy, gyro = _energy_and_gyro(fit, data)
    k = _conjugate_count(fit, data.integrals)

    def velocity(q: Points) -> Points:
        force = -gradient(energy, q)
        q_dot = np.zeros(q.shape)
        q_dot[:, :k] = np.linalg.solve(gyro(q)[:, :k, :k], force[:, :k, None])[..., 0]
        return q_dot

    return FreeMotion(velocity, k)


def _changes_by_shifts(fit: Fit, data: Data, shifts: dict[str, Smooth]) -> dict[Term, np.ndarray]:
    """G and the energy do not change with a free deformation, so all their change is that of the coordinates.

    For q → q + ξ it is the Lie derivative: δE = ξ·∇E and δG = ξ·∇G + G ∇ξ + (∇ξ)ᵀ G.
    """
    q = data.integrals.q
    energy, gyro = _energy_and_gyro(fit, data)
    grad_energy = gradient(energy, q)
    g, grad_g = gyro(q), gradient(gyro, q)
    terms = {}
    for name, shift in shifts.items():
        xi, grad_xi = shift(q), gradient(shift, q)
        terms[Term("energy", (name,))] = np.sum(xi * grad_energy, axis=1)
        terms[Term("gyro", (name,))] = np.einsum("pijk,pk->pij", grad_g, xi) + g @ grad_xi + grad_xi.mT @ g
    return terms


def _at_constant_fields(fit: Fit, samples: Samples, shifts: dict[str, Smooth]) -> dict[Term, np.ndarray]:
    """The terms with tangents at constant fields, though along a run a field's amplitude a changes with q.

    So does its shift a ξ, and the run's tangents are the wanted ones times J = 1 + Σ ξ ⊗ ∇a.
    Then G → J⁻ᵀ G J⁻¹, likewise D, and F → F J⁻¹.
    """
    q = samples.q
    jacobian = np.tile(np.eye(q.shape[1]), (len(q), 1, 1))
    for name, shift in shifts.items():
        grad_amplitude = gradient(fit.smooth(samples, samples.amplitudes[name]), q)
        jacobian += np.einsum("pi,pj->pij", shift(q), grad_amplitude)
    inverse = np.linalg.inv(jacobian)

    terms = dict(samples.terms)
    for term, values in samples.terms.items():
        if term in (GYRO, DAMPING):
            terms[term] = inverse.mT @ values @ inverse
        elif term.quantity == "force":
            terms[term] = np.einsum("p...i,pij->p...j", values, inverse)
    return terms


def _undeformed(fit: Fit, data: Data, response: Samples) -> Data:
    """Each term less Σ amplitude · slope, over the fields that acted on the states."""
    samples = data.integrals
    smooth_response = functools.cache(lambda term: fit.smooth(response, response.terms[term]))
    shifts = {name: smooth_response(Term("shift", (name,))) for name in fit.perturbations.slow}
    acting = [name for name in shifts if _amplitude((name,), samples).any()]
    by_shifts = _changes_by_shifts(fit, data, shifts)

    terms = _at_constant_fields(fit, samples, {name: shifts[name] for name in acting})
    for term in terms:
        for name in acting:
            with_the_field = Term(term.quantity, (*term.factors, name))
            if term == GYRO:
                slope = by_shifts[with_the_field]
            elif with_the_field in response.terms:
                slope = smooth_response(with_the_field)(samples.q)
            else:
                continue
            terms[term] = terms[term] - np.einsum("p,p...->p...", samples.amplitudes[name], slope)
    for term, values in by_shifts.items():
        terms[term] = terms.get(term, 0) + values

    integrals = samples._replace(terms=terms)
    return Data(integrals, _undriven_energies(fit, data.energies, integrals, response), response)


def assemble(fit: Fit, data: Data, region: Region) -> Model:
    fit.prepare(data)
    if data.response is None or len(data.response.q) < _FEWEST_RESPONSES:
        return fit.model(Data(data.integrals, _undriven_energies(fit, data.energies, data.integrals)), region)
    return fit.model(_undeformed(fit, data, data.response), region)
