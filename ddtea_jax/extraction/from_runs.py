"""A run as a source of states, through the manifold of its snapshots."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..devices.grid import lattice_ripple
from ..devices.layout import Layout
from ..drives.effective_fields import parity
from ..drives.inputs import acting, scaled
from ..manifold.interpolators import RBF
from ..manifold.manifold import (
    NEIGHBORS,
    Choice,
    Manifold,
    as_points,
    build_manifold,
    contract,
    core_positions,
    layout_of,
    neighbourhoods,
    patch_weights,
    vortex_snapshots,
)
from ..manifold.selection import select_interpolator
from ..manifold.symmetry import copies_of
from ..micromagnetics.constrained import Functional
from ..micromagnetics.run import Run, vortex_rows
from ..support.constants import ENERGY_UNIT
from ..support.errors import DDTEAError
from ..support.progress import progress_bar
from ..thiele.bases.splines import Box, Orbits, Region
from ..thiele.equation import Term
from .assembly import free_velocity, within
from .fits.polar import PolarFit
from .fits.regions import fourier_series
from .integrals import ENERGY, ManifoldPoint, Projector
from .samples import Data, Fit, Points, Samples, spread_out
from .sampling import first_order, sample_response


def _state(layout: Layout, manifold: Manifold, q: Array, jet: Array) -> ManifoldPoint:
    """From m and its tangents in the magnetic cells."""
    numbers = jnp.full(layout.mask.size, -1).at[manifold.cell_indices].set(jnp.arange(jet.shape[-1]))
    places = jnp.pad(numbers.reshape(layout.mask.shape), [(0, 0), (0, 0), (0, 1)], constant_values=-1)
    places = places.reshape(len(places), -1)
    on_grid = jnp.where(places[None, None] >= 0, jet.at[..., places.clip(0)].get(mode="promise_in_bounds"), 0)
    return ManifoldPoint(q, on_grid[0], on_grid[1:])


@jax.jit
def _states(
    layout: Layout, manifold: Manifold, q: Array, patch: Array | None, weights: tuple[Array, ...]
) -> ManifoldPoint:
    return jax.vmap(lambda q, jet: _state(layout, manifold, q, jet), (0, 2))(q, contract(manifold, patch, weights))


@jax.jit
def _integrals(
    projector: Projector, manifold: Manifold, q: Array, patch: Array | None, weights: tuple[Array, ...]
) -> dict[Term, Array]:
    """One point at a time, so that its tangents are reduced while they are still in the cache."""
    jets = contract(manifold, patch, weights)

    def at(number: Array) -> dict[Term, Array]:
        return first_order(projector, _state(projector.layout, manifold, q[number], jets[:, :, number]))

    return jax.lax.map(at, jnp.arange(len(q)))


def sample_integrals(
    projector: Projector, manifold: Manifold, points: Points, done: Callable[[int], None] = lambda _: None
) -> dict[Term, np.ndarray]:
    """At many points. The tangents exist for one small group of them at a time."""
    terms: dict[Term, np.ndarray] = {}
    groups = list(neighbourhoods(manifold, points))
    # LAPACK's threads spin for a while after each solve, and would take the cores from a product that came next.
    at_once = 32 if manifold.neighbors else 1
    for first in range(0, len(groups), at_once):
        batch = [(group, jnp.asarray(points[group])) for group in groups[first : first + at_once]]
        patches = jax.block_until_ready([patch_weights(manifold, here) for _, here in batch])
        for number, ((group, here), patch) in enumerate(zip(batch, patches, strict=True), first + 1):
            for term, values in _integrals(projector, manifold, here, *patch).items():
                terms.setdefault(term, np.empty((len(points), *values.shape[1:])))[group] = values
            done(number * len(group))
    return terms


def polar_fit_of(manifold: Manifold) -> PolarFit:
    signs = {"polarity": manifold.polarity, "chirality": manifold.chirality}
    return PolarFit(manifold.device, layout_of(manifold), manifold.texture, signs)


def thiele_integrals(manifold: Manifold, position: ArrayLike) -> dict[str, Array]:
    """G, D_rr, D_phiphi, s_kappa_oe, s_kappa_st and the other integrals at one core position (X, Y), in radii.

    They are along r and φ about the dot's centre, with the dot's own shape, grains and Oersted field. They are
    differentiable with respect to the position, the snapshots and the device.
    """
    points, fit = jnp.asarray(position, float).reshape(1, 2), polar_fit_of(manifold)
    terms = _integrals(fit.projector, manifold, points, *patch_weights(manifold, points))
    return {name: jnp.asarray(value)[0] for name, value in fit.named(points, terms).items()}


def is_ring_down(run: Run) -> bool:
    """Whether it spirals inwards."""
    z = core_positions(run, vortex_rows(run))
    eighth = max(len(z) // 8, 1)
    return bool(z[-eighth:].std() < z[:eighth].std() / 2)


class Turns:
    """The orbits of a run, by their mean radius about their centre."""

    def __init__(self, run: Run) -> None:
        z = core_positions(run, vortex_rows(run))
        z = z[::-1] if is_ring_down(run) else z
        self.is_round = not run.texture.why_maps(run.device)
        self.centre = 0j if self.is_round or copies_of(run) > 1 else z[: max(len(z) // 8, 1)].mean()
        self.angle, self.radius = np.unwrap(np.angle(z - self.centre)), np.abs(z - self.centre)
        self.number = np.abs(self.angle - self.angle[0]) / (2 * np.pi)
        whole = self.number.astype(int)
        self.sizes = (np.bincount(whole, self.radius) / np.maximum(np.bincount(whole), 1))[:-1]
        self.last = self.radius.max() if self.is_round else self.sizes.max(initial=0)

    def region(self, size: float) -> Orbits:
        """Within the orbit of this mean radius."""
        if self.is_round:
            return Orbits([0, 0], [[size], [0]])
        middle = np.argmax(self.sizes >= min(size, self.last))
        near = np.abs(self.number - min(middle, len(self.sizes) - 1)) < 1
        edge = fourier_series(self.angle[near], self.radius[near], self.number[near] - middle)
        return Orbits([self.centre.real, self.centre.imag], edge * size / edge[0, 0])


class Sampled(NamedTuple):
    data: Data
    centres: np.ndarray  # of its manifold
    facts: dict[str, Any]
    energy: np.ndarray  # in J at each of the integrals' points, without the drive's part


def _first_in_each_cell(run: Run, chosen: np.ndarray) -> np.ndarray:
    """The paper's choice of snapshots: one for each cell of the mesh that the core visits."""
    rows = run.snapshot_rows[chosen]
    x0, y0 = run.grid.positions[:, 0, 0, 0]
    dx, dy, _ = run.grid.cell_size
    cells = np.rint((run.table["x"][rows] - x0) / dx) + 1j * np.rint((run.table["y"][rows] - y0) / dy)
    return np.sort(chosen[np.unique(cells, return_index=True)[1]])


def _rows_of(run: Run, rows: np.ndarray, fit: Fit, mirror: np.ndarray, copies: int, rippled: bool) -> Samples:
    """Their energies. The rows take turns in standing for each of the run's turned copies."""
    device, table = run.device, {name: column[rows] for name, column in run.table.items()}
    q = as_points(core_positions(run, rows) * np.exp(2j * np.pi * np.arange(len(rows)) / copies))
    moment = device.saturation_magnetization * run.grid.cell_volume * run.grid.mask.sum()
    energy = table["E_total"] + moment * fit.forced_bias @ [table[name] for name in ("mx", "my", "mz")]
    inputs = {name: own.astype(float) for name, own in scaled(acting(table, device), device).items()}
    values = inputs | {"oersted": float(device.oersted), "polarization": 1.0}
    pushes = {
        name: Term("", push.factors).amplitude(values) * np.copysign(np.ones(len(q)), parity(push, mirror, fit.layout))
        for name, push in fit.projector.pushes.items()
    } | {"damping": np.full(len(q), np.prod(mirror))}
    ripple = fit.ripple(lattice_ripple(run.grid, *q.T * device.radius), q)
    return Samples(q, {ENERGY: energy / ENERGY_UNIT}, pushes, ripple if rippled else ripple[:, :0])


def sample_run(
    run: Run,
    fit: Fit,
    interpolator: Choice | str,
    *,
    paper: bool,
    respond: bool,
    progress: bool,
    box: Box | None = None,
) -> Sampled:
    """With the states mirrored to the signs of the fit. The response is found in the `box`, or else in the orbits."""
    chosen = _first_in_each_cell(run, vortex_snapshots(run)) if paper else vortex_snapshots(run)
    copies, rippled = 1 if paper else copies_of(run), not paper and len(chosen) >= 200
    if isinstance(interpolator, str):
        interpolator = select_interpolator(run, symmetry=not paper, progress=progress).best
    elif interpolator is None and paper:
        interpolator = RBF()
    manifold = build_manifold(run, chosen, interpolator, copies, None if paper else NEIGHBORS)
    interpolators = [str(one) for one in manifold.interpolators]
    mirror = fit.texture.mirror({name: getattr(run, name) * sign for name, sign in fit.signs.items()})
    if np.any(mirror < 0):
        manifold = dataclasses.replace(
            manifold, snapshots=manifold.snapshots * mirror[:, None, None].astype(np.float32)
        )

    rows = run.snapshot_rows[chosen]
    samples = _rows_of(run, rows, fit, mirror, copies, rippled)
    energy = samples.terms[ENERGY] * ENERGY_UNIT
    with progress_bar("Integrating", len(rows), progress) as update:
        samples = samples._replace(terms=sample_integrals(fit.projector, manifold, samples.q, update))
    if (finite := samples.finite).mean() < 0.5:  # Clough-Tocher ends at its hull
        raise DDTEAError(f"The interpolation failed at most snapshots with {interpolators}. Use more smoothing.")
    energies = _rows_of(run, np.arange(len(run.t))[vortex_rows(run)], fit, mirror, copies, rippled)
    data = Data(samples.where(finite), energies, None)
    if respond:
        data = data._replace(response=_response(run, fit, manifold, data, box))
    facts = {"interpolators": interpolators, "copies": copies, "quarter_turns": copies == 4, "snapshots": len(rows)}
    facts |= {"duration": float(np.ptp(run.t)), "status": run.status, "provenance": run.provenance}
    applied = samples.pushes["oersted"] * samples.terms[Term("energy", ("oersted",))] * ENERGY_UNIT
    return Sampled(data, np.asarray(manifold.centres), facts, (energy - applied)[finite])


def _sites(run: Run, fit: Fit, data: Data, box: Box | None) -> tuple[Region, Points]:
    if box:
        inside = data.integrals.q[box.contains(data.integrals.q)]
        return box, inside[spread_out(inside / np.ptp(inside, axis=0), 2 * len(fit.sites))]
    turns, share = Turns(run), np.abs(fit.sites).max()
    region, directions = turns.region(share * turns.last), fit.sites / np.abs(fit.sites)
    return region, region.rest + as_points(fit.sites / share * region.radius(directions.real, directions.imag))


def _response(run: Run, fit: Fit, manifold: Manifold, data: Data, box: Box | None) -> Samples | None:
    region, sites = _sites(run, fit, data, box)

    def states(q: Points) -> list[ManifoldPoint]:
        """At points that lie close together. They share one patch of snapshots, so their differences are smooth."""
        points = jnp.asarray(q, float)
        together = jax.device_get(_states(fit.layout, manifold, points, *patch_weights(manifold, points)))
        return [ManifoldPoint(*parts) for parts in zip(*together, strict=True)]

    velocity = free_velocity(fit, within(data, region))
    frame = Functional(run.device, run.grid, fit.texture, np.float32)
    return sample_response(
        fit, frame, [states(site[None])[0] for site in sites], lambda i, moves: states(sites[i] + moves), velocity
    )
