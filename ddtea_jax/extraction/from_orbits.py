"""Steady gyrations as the source of a model, for a vortex in a disc."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import Polynomial

from ..devices.device import Device
from ..devices.grid import lattice_ripple
from ..micromagnetics.energy import energy_unit, field_unit
from ..micromagnetics.initial import displaced_vortex
from ..support.constants import ENERGY_UNIT
from ..support.errors import DDTEAError, warn
from ..support.progress import progress_bar
from ..support.provenance import stamp
from ..textures.vortex import window_width
from ..thiele.bases.splines import Orbits
from ..thiele.evidence import Evidence
from ..thiele.model import Model
from .assembly import assemble, free_velocity, within
from .balance import rms
from .fits.polar import PolarFit
from .integrals import ENERGY, ManifoldPoint
from .orbits import FEWEST_ORBITS, Orbit, Solver, fine_sites, frequency_of, pairs_among, rim_ripple
from .samples import Data, Samples, Smooth
from .sampling import first_order, sample_response

_ORDER = 10
_FINE, _DOUBTFUL = 0.001, 0.005  # misfits of the two routes to the frequency: not worth any range, and worth a warning


class Derived(NamedTuple):
    model: Model
    orbits: list[Orbit]
    fitted: int  # how many of them the fits use


def orbit_model(device: Device, polarity: int, chirality: int, s_max: float | None, progress: bool) -> Derived:
    solver = Solver(device, polarity, chirality)
    with progress_bar("Deriving", 32, progress) as update:
        rough = solver.outwards(s_max or 0.9, update)
        if len(rough) < FEWEST_ORBITS:
            displaced_vortex(solver.device, 0.03, polarity, chirality)  # says why, if there is no vortex at all
            raise DDTEAError(
                f"This dot's vortex is stable at most to s = {max((abs(o.core) for o in rough), default=0):.2f}, which "
                "is too little for a model: further out it gave way, or the solver did not converge. "
                "Use a wider or thicker dot, or a weaker field against the core."
            )
        derived = _refined(solver, rough, s_max)
    if s_max and (last := derived.model.evidence.checks["last_stable_orbit"]) < s_max - 1.5 / min(device.cells[:2]):
        raise DDTEAError(f"The last stable orbit is at s = {last:.3f}, before s_max = {s_max:g}. Lower s_max.")
    return derived


def _refined(solver: Solver, rough: list[Orbit], s_max: float | None) -> Derived:
    starts = [
        (site, old if site == old.site else None) for old in rough for site in fine_sites(solver.device, old.site)
    ]
    orbits = solver.consistent(starts, frequency_of(rough, 3))
    if len(orbits) < FEWEST_ORBITS:
        raise DDTEAError(f"The vortex at s = {abs(starts[len(orbits)][0]):.2f} is not stable, so it has no model.")
    # The polynomials may not follow the very last orbits, where the vortex is about to give way.
    spare = [n for n in (0, 2, 4) if n == 0 or (s_max is None and len(orbits) - n > 12)]
    return fitted_to(solver, orbits, s_max, spare)


def _state(orbit: Orbit, ratio: Polynomial) -> ManifoldPoint:
    """In the tracker's coordinates, which are the pin's times a `ratio`."""
    point, square = np.array([orbit.site.real, orbit.site.imag]), abs(orbit.site) ** 2
    jacobian = ratio(square) * np.eye(2) + 2 * ratio.deriv()(square) * np.outer(point, point)
    tangents: Any = np.tensordot(np.linalg.inv(jacobian), np.asarray(orbit.gyration.tangents), 1)
    return ManifoldPoint(ratio(square) * point, orbit.gyration.m, tangents)


def _response(
    solver: Solver, fit: PolarFit, orbits: list[Orbit], ratio: Polynomial, velocity: Smooth
) -> Samples | None:
    """At a few of the orbits."""
    omega, radii = frequency_of(orbits, 3), np.abs([orbit.site for orbit in orbits])
    few = [orbits[i] for i in np.unique(np.abs(radii[:, None] - np.linspace(0.15, 0.93, 7) * radii.max()).argmin(0))]

    def near(index: int, moves: np.ndarray) -> list[ManifoldPoint]:
        pins = moves @ [1, 1j] / ratio(abs(few[index].site) ** 2)
        return [_state(solver.beside(few[index], move, omega), ratio) for move in pins]

    return sample_response(fit, solver.frame, [_state(orbit, ratio) for orbit in few], near, velocity)


def fitted_to(solver: Solver, orbits: list[Orbit], s_max: float | None, spare: list[int]) -> Derived:
    """The fits leave out the last orbits: as few as will do, of the numbers in `spare`."""
    device, grid = solver.whole_device, solver.grid
    # The tracker's slope is biased within a cell, so it enters by a smooth fit.
    sites, cores = np.array([orbit[:2] for orbit in orbits]).T
    bias = lattice_ripple(grid, sites.real * device.radius, sites.imag * device.radius)[:, 4]
    basis = np.column_stack([np.abs(sites)[:, None] ** np.array([1, 3, 5]), bias])
    # Where the rim cuts into the pin's window the two part quickly, which would bend the fit everywhere.
    weights = np.clip((1 - np.abs(sites)) / window_width(device) - 2.5, 0.01, 1)
    ratio = Polynomial(np.linalg.lstsq(basis * weights[:, None], np.abs(cores) * weights)[0][:-1])
    states = [_state(orbit, ratio) for orbit in orbits]
    q = np.array([state.q for state in states])
    s = np.hypot(*q.T)
    order = min(_ORDER, 2 * int((len(s) - pairs_among(sites)) / 2.6))
    signs = {"polarity": solver.polarity, "chirality": solver.chirality}
    fit = PolarFit(device, solver.frame.energy.layout, solver.frame.texture, signs, order)
    rows = jax.device_get([first_order(fit.projector, state) for state in states])
    integrals = Samples.of(q, rows)._replace(ripple=rim_ripple(sites))
    energy = np.array([orbit.gyration.energy for orbit in orbits]) * energy_unit(device, grid)
    data = Data(integrals, integrals._replace(terms={ENERGY: energy / ENERGY_UNIT}), None)
    data = data._replace(response=_response(solver, fit, orbits, ratio, free_velocity(fit, data)))
    samples = fit.evidence(integrals) | {"energy": energy}

    def fitted(count: int) -> tuple[Model, np.ndarray]:
        """From the innermost orbits, with the misfit of k0/|G| to −dE/dL at each."""
        region = Orbits([0, 0], [[s[:count].max()], [0]])
        model = assemble(fit, within(data, region), region)
        by_momentum = frequency_of(orbits[:count], order // 2)(np.abs(sites[:count]) ** 2) * solver.polarity
        return model, -model.k0(s[:count]) / model.G(s[:count]) / (device.gamma * field_unit(device) * by_momentum) - 1

    fits = [fitted(len(s) - n) for n in spare]
    best = min(rms(misfit) for _, misfit in fits)
    model, misfit = next((one for one in fits if rms(one[1]) <= max(_FINE, 1.25 * best)), fits[0])
    checks = {"residual": max(float(orbit.gyration.residual) for orbit in orbits), "frequency_error": rms(misfit)}
    checks["last_stable_orbit"] = float(s.max())
    if not checks["frequency_error"] <= _DOUBTFUL:
        warn(f"The two routes to the frequency differ by {checks['frequency_error']:.1%}. Use a finer mesh.")
    provenance = stamp() | {"method": "derive", "order": order, "evaluations": solver.evaluations}
    balance = {"s": s[: len(misfit)], "frequency_error": misfit}
    evidence = Evidence(samples, model.evidence.r_squared, checks, balance, provenance)
    return Derived(dataclasses.replace(model, s_max=s_max or model.s_max, evidence=evidence), orbits, len(misfit))
