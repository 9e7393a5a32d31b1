"""The model of a vortex in a disc, from its steady gyrations along a ray."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from ...bases.polar_terms import GYROTROPIC, STIFFNESS
from ...bases.regions import Orbit, Points
from ...devices.device import Device
from ...devices.grid import RADIAL_RIPPLE, lattice_ripple
from ...devices.layout import Flat
from ...micromagnetics.constrained import Fields
from ...micromagnetics.energy import energy_unit, field_unit
from ...micromagnetics.initial import displaced_vortex
from ...micromagnetics.minima import ConstrainedState, Point
from ...support.arrays import as_floats
from ...support.constants import ENERGY_UNIT
from ...support.errors import DDTEAError, warn
from ...support.progress import progress_bar
from ...support.provenance import stamp
from ...textures.texture import Signs
from ...textures.vortex import window_width
from ...thiele.evidence import Evidence
from ...thiele.model import Model
from ..fits.assembly import assemble, free_motion
from ..fits.polar import PolarFit
from ..fits.regions import widest_good_range
from ..projection.integrals import ENERGY, ManifoldPoint
from ..projection.samples import Data, Samples, rms
from ..projection.sampling import Site, sample_integrals, sample_response
from .ray import FEWEST_ORBITS, Ray, fine_starts, frequency_of, pairs_among, rim_ripple, rotation_at, sites_of

_FURTHEST = 0.9  # the s beyond which no core is tried
_USUAL_SITES = 32  # for the progress bar
_ORDER = 10  # of the polynomials, at most
_RADII_FOR_A_TERM = 2.6  # the distinct radii that each even power needs
_SPARE_ORBITS = 2, 4  # the last ones, which the fits may leave out
_FEWEST_KEPT = 13  # orbits that must then remain
_FINE = 0.001  # a misfit of the two routes to the frequency that is not worth any of the valid range
_DOUBTFUL = 0.005  # one that is worth a warning
_RESPONSE_SITES = np.linspace(0.15, 0.93, 7)  # of the last orbit's s
_CLEAR_OF_THE_RIM = 2.5  # widths of the constraint's window
_LEAST_WEIGHT = 0.01  # of a site that is nearer to the rim than that
_SHORTFALL = 1.5  # half cells, by which the last site may lie before the s_max that was asked for


class DiscModel(NamedTuple):
    model: Model
    orbits: list[ConstrainedState]
    fitted: int  # how many of them the fits use


def model_from_ray(device: Device, signs: Signs, s_max: float | None, progress: bool) -> DiscModel:
    ray = Ray(device, signs)
    with progress_bar("Deriving", _USUAL_SITES, progress) as update:
        rough = ray.outwards(s_max or _FURTHEST, update)
        if len(rough) < FEWEST_ORBITS:
            raise _too_few_orbits(ray, rough)
        starts = [start for state in rough for start in fine_starts(device, state)]
        orbits = ray.self_consistent(starts, frequency_of(rough))
        if len(orbits) < FEWEST_ORBITS:
            site, _ = starts[len(orbits)]
            raise DDTEAError(f"The vortex at s = {np.hypot(*site):.2f} is not stable, so it has no model.")
        fewer = [
            len(orbits) - spare for spare in _SPARE_ORBITS if s_max is None and len(orbits) - spare >= _FEWEST_KEPT
        ]
        derived = fitted_to(ray, orbits, s_max, counts=[len(orbits), *fewer])
    last = derived.model.evidence.checks["last_stable_orbit"]
    if s_max and last < s_max - _SHORTFALL / min(device.cells[:2]):
        raise DDTEAError(f"The last stable orbit is at s = {last:.3f}, before s_max = {s_max:g}. Lower s_max.")
    return derived


def _too_few_orbits(ray: Ray, orbits: list[ConstrainedState]) -> DDTEAError:
    displaced_vortex(
        ray.solver.device, 0.03, ray.signs["polarity"], ray.signs["chirality"]
    )  # says why, if none is stable
    furthest = max((np.hypot(*orbit.measured) for orbit in orbits), default=0)
    return DDTEAError(
        f"This dot's vortex is stable at most to s = {furthest:.2f}, which is too little for a model: further out it "
        "gave way, or the solver did not converge. Use a wider or thicker dot, or a weaker field against the core."
    )


def _tracker_ratio(ray: Ray, orbits: Sequence[ConstrainedState]) -> Polynomial:
    """The tracked core's s over the constraint's, against the square of the latter.

    The tracker's slope is biased within a cell, so it enters by this smooth fit.
    """
    radius, sites = ray.device.radius, sites_of(orbits)
    s = np.abs(sites)
    tracked = np.array([np.hypot(*orbit.measured) for orbit in orbits])
    radial_ripple = lattice_ripple(ray.solver.grid, sites.real * radius, sites.imag * radius)[:, RADIAL_RIPPLE]
    basis = np.column_stack([s, s**3, s**5, radial_ripple])
    # Where the rim cuts into the constraint's window the two part quickly, which would bend the fit everywhere.
    weights = np.clip((1 - s) / window_width(ray.device) - _CLEAR_OF_THE_RIM, _LEAST_WEIGHT, 1)
    coefficients, *_ = np.linalg.lstsq(basis * weights[:, None], tracked * weights)
    return Polynomial(coefficients[:-1])


def _as_tracked(ratio: Polynomial, c: Point, m: Flat, dm_dc: Fields | None) -> ManifoldPoint:
    """From the constraint's value c to the tracker's coordinates q = ratio(c²) c, by the chain rule."""
    square = c @ c
    dq_dc = ratio(square) * np.eye(2) + 2 * ratio.deriv()(square) * np.outer(c, c)
    tangents = np.einsum("cq,c...->q...", np.linalg.inv(dq_dc), np.asarray(dm_dc))
    return ManifoldPoint(ratio(square) * c, m, tangents)


def _response(ray: Ray, fit: PolarFit, data: Data, orbits: list[ConstrainedState], ratio: Polynomial) -> Samples | None:
    """The linear response at a few of the orbits."""
    omega, s = frequency_of(orbits), np.abs(sites_of(orbits))
    nearest = np.abs(s[:, None] - _RESPONSE_SITES * s.max()).argmin(axis=0)
    chosen = [orbits[number] for number in np.unique(nearest)]

    def neighbours(number: int, moves: Points) -> list[ManifoldPoint]:
        orbit = chosen[number]
        moves = moves / ratio(orbit.q @ orbit.q)
        states = ray.solver.displaced(orbit, list(moves), lambda q: rotation_at(q, omega))
        return [_as_tracked(ratio, orbit.q + move, *state) for move, state in zip(moves, states, strict=True)]

    points = [Site(_as_tracked(ratio, orbit.q, orbit.m, orbit.tangents)) for orbit in chosen]
    motion = free_motion(fit, data)
    return sample_response(ray.solver.functional, fit.projector, fit.perturbations, points, neighbours, motion)


def fitted_to(ray: Ray, orbits: list[ConstrainedState], s_max: float | None, counts: list[int]) -> DiscModel:
    """The fits use the innermost orbits: as many as they can follow, of the numbers in `counts`."""
    device, solver, sites = ray.device, ray.solver, sites_of(orbits)
    radii = len(sites) - pairs_among(sites)
    order = min(_ORDER, 2 * int(radii / _RADII_FOR_A_TERM))
    fit = PolarFit(device, solver.layout, solver.texture, ray.signs, order)

    ratio = _tracker_ratio(ray, orbits)
    points = [_as_tracked(ratio, orbit.q, orbit.m, orbit.tangents) for orbit in orbits]
    integrals = sample_integrals(fit.projector, points)._replace(ripple=rim_ripple(sites))
    joules = np.array([orbit.energy for orbit in orbits]) * energy_unit(device, solver.grid)
    data = Data(integrals, integrals._replace(terms={ENERGY: joules / ENERGY_UNIT}))
    data = data._replace(response=_response(ray, fit, data, orbits, ratio))
    s = np.hypot(*integrals.q.T)

    @functools.cache
    def model_of(count: int) -> Model:
        region = Orbit.circle(s[:count].max())
        return assemble(fit, data.within(region), region)

    def frequency_misfit(count: int) -> np.ndarray:
        """(k0/|G|) / (−dE/dL) − 1, at each orbit."""
        terms = model_of(count).expansion.polar_terms
        by_coefficients = -terms[STIFFNESS](s[:count]) / terms[GYROTROPIC](s[:count])
        by_momentum = frequency_of(orbits[:count], order // 2)(np.abs(sites[:count]) ** 2) * ray.signs["polarity"]
        return by_coefficients / (device.gamma * field_unit(device) * by_momentum) - 1

    count = widest_good_range(counts, lambda count: rms(frequency_misfit(count)) / _FINE)
    model, misfit = model_of(count), frequency_misfit(count)
    if not rms(misfit) <= _DOUBTFUL:
        warn(f"The two routes to the frequency differ by {rms(misfit):.1%}. Use a finer mesh.")
    evidence = Evidence(
        samples=fit.evidence(integrals) | {"energy": joules},
        r_squared=model.evidence.r_squared,
        checks={
            "residual": max(orbit.torque for orbit in orbits),
            "frequency_error": rms(misfit),
            "last_stable_orbit": float(s.max()),
        },
        balance={"s": s[:count], "frequency_error": misfit},
        provenance=stamp() | {"method": "derive", "order": order, "evaluations": solver.evaluations},
    )
    expansion = dataclasses.replace(model.expansion, s_max=as_floats(s_max or model.expansion.s_max))
    return DiscModel(dataclasses.replace(model, expansion=expansion, evidence=evidence), orbits, count)
