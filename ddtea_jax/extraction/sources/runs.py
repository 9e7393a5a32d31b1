"""A run as a source of states, through the manifold of its snapshots."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...bases.basis import Term, Values
from ...bases.regions import Box, Points, Region
from ...devices.grid import lattice_ripple
from ...drives.effective_fields import parity
from ...drives.inputs import acting, scaled
from ...manifold.interpolators import RBF
from ...manifold.manifold import (
    NEIGHBORS,
    Choice,
    Manifold,
    as_points,
    build_manifold,
    core_positions,
    vortex_snapshots,
)
from ...manifold.selection import select_interpolator
from ...manifold.symmetry import copies_of
from ...micromagnetics.functional import Functional
from ...micromagnetics.run import Run, vortex_rows
from ...support.constants import ENERGY_UNIT
from ...support.errors import DDTEAError
from ...support.progress import progress_bar
from ...support.provenance import Provenance
from ..fits.assembly import free_motion
from ..fits.fit import Fit
from ..projection.integrals import ENERGY, ManifoldPoint
from ..projection.samples import Data, Samples, spread_out
from ..projection.sampling import Site, sample_response
from .snapshots import integrals_on, points_on
from .turns import Turns

Indices = Int[np.ndarray, " indices"]

_FEWEST_FOR_RIPPLE = 200  # snapshots, which can tell the mesh's ripple from the coefficients


class Sampling(NamedTuple):
    """How to sample runs: by the `paper`'s method or ours, and with an interpolator or "search"."""

    interpolator: Choice | str
    paper: bool
    progress: bool


class SampledRun(NamedTuple):
    data: Data
    centres: Points  # of its manifold
    provenance: Provenance
    energy: Float[np.ndarray, " points"]  # in J at each of the integrals' points, without the drive's part


def _first_in_each_cell(run: Run, snapshots: Indices) -> Indices:
    """The paper's choice of snapshots: one for each cell of the mesh that the core visits."""
    rows = run.snapshot_rows[snapshots]
    x0, y0 = run.grid.positions[:, 0, 0, 0]
    dx, dy, _ = run.grid.cell_size
    cells = np.rint((run.table["x"][rows] - x0) / dx) + 1j * np.rint((run.table["y"][rows] - y0) / dy)
    _, firsts = np.unique(cells, return_index=True)
    return np.sort(snapshots[firsts])


def _manifold_of(run: Run, snapshots: Indices, copies: int, mirror: np.ndarray, sampling: Sampling) -> Manifold:
    interpolator = sampling.interpolator
    if isinstance(interpolator, str):
        interpolator = select_interpolator(run, symmetry=not sampling.paper, progress=sampling.progress).best
    elif interpolator is None and sampling.paper:
        interpolator = RBF()
    manifold = build_manifold(run, snapshots, interpolator, copies, None if sampling.paper else NEIGHBORS)
    if np.all(mirror > 0):
        return manifold
    return dataclasses.replace(manifold, snapshots=manifold.snapshots * mirror[:, None, None].astype(np.float32))


def _energies_at(run: Run, rows: Indices, fit: Fit, mirror: np.ndarray, copies: int, has_ripple: bool) -> Samples:
    """With the fields that acted there. The rows take turns in standing for each of the run's turned copies."""
    device = run.device
    table = {name: column[rows] for name, column in run.table.items()}
    turns = np.exp(2j * np.pi * np.arange(len(rows)) / copies)
    q = as_points(core_positions(run, rows) * turns)

    moment = device.saturation_magnetization * run.grid.cell_volume * run.grid.mask.sum()
    energy = table["E_total"] + moment * fit.bias_as_a_force @ [table[name] for name in ("mx", "my", "mz")]

    inputs = {name: values.astype(float) for name, values in scaled(acting(table, device), device).items()}
    factors: Values = {**inputs, "oersted": float(device.oersted), "polarization": 1.0}
    amplitudes = {"damping": np.full(len(q), np.prod(mirror))}
    for name, field in fit.projector.fields.items():
        sign = np.copysign(1, parity(field, mirror, fit.layout))
        amplitudes[name] = np.full(len(q), sign) * np.asarray(Term("force", field.factors).amplitude(factors))

    ripple = fit.ripple(lattice_ripple(run.grid, *q.T * device.radius), q)
    return Samples(q, {ENERGY: energy / ENERGY_UNIT}, amplitudes, ripple if has_ripple else ripple[:, :0])


def sample_run(run: Run, fit: Fit, sampling: Sampling, *, respond: bool, box: Box | None = None) -> SampledRun:
    """With the states mirrored to the signs of the fit. The response is found in the `box`, or else in the orbits."""
    snapshots, copies = vortex_snapshots(run), copies_of(run)
    if sampling.paper:
        snapshots, copies = _first_in_each_cell(run, snapshots), 1
    has_ripple = not sampling.paper and len(snapshots) >= _FEWEST_FOR_RIPPLE
    mirror = fit.texture.mirror({name: getattr(run, name) * sign for name, sign in fit.signs.items()})
    manifold = _manifold_of(run, snapshots, copies, mirror, sampling)
    interpolators = [str(one) for one in manifold.interpolators]

    at_snapshots = _energies_at(run, run.snapshot_rows[snapshots], fit, mirror, copies, has_ripple)
    with progress_bar("Integrating", len(snapshots), sampling.progress) as update:
        integrals = at_snapshots._replace(terms=integrals_on(manifold, fit.projector, at_snapshots.q, update))
    is_finite = integrals.is_finite  # Clough-Tocher ends at its hull
    if is_finite.mean() < 0.5:
        raise DDTEAError(f"The interpolation failed at most snapshots with {interpolators}. Use more smoothing.")
    all_rows = np.arange(len(run.t))[vortex_rows(run)]
    data = Data(integrals.where(is_finite), _energies_at(run, all_rows, fit, mirror, copies, has_ripple))
    if respond:
        data = data._replace(response=_response(run, fit, manifold, data, box))

    oersted_energy = integrals.amplitudes["oersted"] * integrals.terms[Term("energy", ("oersted",))]
    joules = (at_snapshots.terms[ENERGY] - oersted_energy) * ENERGY_UNIT
    provenance = {
        "interpolators": interpolators,
        "copies": copies,
        "quarter_turns": copies == 4,
        "snapshots": len(snapshots),
        "duration": float(np.ptp(run.t)),
        "status": run.status,
        "provenance": run.provenance,
    }
    return SampledRun(data, np.asarray(manifold.centres), provenance, joules[is_finite])


def _response_sites(run: Run, fit: Fit, data: Data, box: Box | None) -> tuple[Region, Points]:
    """The region in which the response is found, and its sites there."""
    if box:
        inside = data.integrals.within(box).q
        return box, inside[spread_out(inside / np.ptp(inside, axis=0), 2 * len(fit.sites))]
    turns = Turns(run)
    outermost = np.abs(fit.sites).max()
    region = turns.region(outermost * turns.last)
    directions = fit.sites / np.abs(fit.sites)
    offsets = fit.sites / outermost * region.radius(directions.real, directions.imag)
    return region, np.asarray(region.rest) + as_points(offsets)


def _response(run: Run, fit: Fit, manifold: Manifold, data: Data, box: Box | None) -> Samples | None:
    region, sites = _response_sites(run, fit, data, box)

    def neighbours(number: int, moves: Points) -> list[ManifoldPoint]:
        return points_on(manifold, fit.layout, sites[number] + moves)

    points = [Site(points_on(manifold, fit.layout, site[None])[0]) for site in sites]
    functional = Functional(run.device, run.grid, fit.texture, np.float32)
    motion = free_motion(fit, data.within(region))
    return sample_response(functional, fit.projector, fit.perturbations, points, neighbours, motion)
