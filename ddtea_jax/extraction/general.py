"""A model with maps, for a dot without the disc's symmetry."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..devices.device import factors, oersted_profile
from ..devices.grid import lattice_ripple
from ..devices.rigid_vortex import RigidVortex
from ..manifold.manifold import NEIGHBORS, Manifold, as_points, build_manifold, core_positions, vortex_snapshots
from ..manifold.symmetry import copies_of
from ..micromagnetics.energy import field_unit
from ..micromagnetics.gyration import Frame
from ..micromagnetics.run import Run, vortex_rows
from ..support.errors import DDTEAError
from ..support.progress import progress_bar
from ..thiele.equation import CURRENT_UNIT
from ..thiele.maps import SLOPED, Maps
from ..thiele.model import Model
from ..thiele.polynomial import EvenPolynomial
from .balance import Balance, measure_balance
from .checks import CIRCLE, coverage_gap, with_evidence
from .integrals import Texture, Vortex, integrate_cartesian, sample_integrals, vortex_of
from .response import State, deform, states_on, tidied
from .splines import Knots, Smoother

_STEADY_SHARE = 0.84  # of the last orbit: beyond it the vortex is giving way, as a disc's does from s = 0.77 to 0.91
_SITES, _HARMONICS = 40, 8


def _fourier_series(angle: np.ndarray, radius: np.ndarray) -> np.ndarray:
    waves = np.exp(1j * np.outer(angle, np.arange(_HARMONICS + 1)))
    return np.linalg.lstsq(np.hstack([waves.real, waves.imag]), radius, rcond=1e-3)[0].reshape(2, -1)


def _region(run: Run, s_max: float | None) -> tuple[complex, np.ndarray, slice]:
    """The centre of the orbits, the Fourier series of the last valid turn's radius, and the rows up to that turn."""
    rows = vortex_rows(run)
    z = core_positions(run, rows)
    centre = z[: max(len(z) // 8, 1)].mean() * (copies_of(run) == 1)
    angle, radius = np.unwrap(np.angle(z - centre)), np.abs(z - centre)
    turns = np.floor(np.abs(angle - angle[0]) / (2 * np.pi)).astype(int)
    sizes = (np.bincount(turns, radius) / np.maximum(np.bincount(turns), 1))[:-1]
    if len(sizes) < 8 or sizes.max() < 0.2 or sizes.min() > 0.25:
        raise DDTEAError(
            f"The core made {len(sizes)} turns, up to a radius of {sizes.max(initial=0):.2g}, and a model needs orbits "
            "from near its resting point outwards. Use the sweep protocol, or a stronger current if it is pinned."
        )
    ended = rows.stop < len(run.t) or np.isnan(run.s[-1])
    limit = s_max or (_STEADY_SHARE * radius[turns >= len(sizes) - 1].mean() + 0.02 if ended else sizes.max())
    last = turns == max(np.argmax(np.append(sizes, np.inf) > limit) - 1, 0)
    edge = _fourier_series(angle[last], radius[last])
    return centre, edge, slice(rows.start, rows.start + np.flatnonzero(last)[-1] + 1)


@jax.jit
def _changes(
    vortex: Vortex, cells: Array, state: State, around: list[Any], in_fields: list[Any], push: Array, step: Array
) -> Any:
    """At one site: the Oersted field's changes of the integrals, its shift and its stored energy, and χ."""

    def integrals(m: Array, tangents: Array) -> dict[str, Array]:
        return integrate_cartesian(vortex, Texture(*(part.reshape(3, -1) for part in (m, *tangents))), cells)

    free, shift, whole = (jnp.stack(parts) for parts in zip(*around, strict=True))
    slopes = jax.jvp(integrals, state[1:], (whole.mean(axis=0), (whole[:2] - whole[2:]) / (2 * step)))[1]
    chi = [[vortex.mean(cells[0] * one.free[axis].ravel()) for axis in (0, 1)] for one in in_fields]
    return {f"{name}_slope": slopes[name] for name in SLOPED} | {
        "shift_x": shift[:, 0].mean(),
        "shift_y": shift[:, 1].mean(),
        "stored": vortex.moment * vortex.mean(cells[0] * jnp.sum(push * free.mean(axis=0), axis=0).ravel()),
        "chi_xx": chi[0][0],
        "chi_xy": chi[0][1],
        "chi_yy": chi[1][1],
    }


def _response(run: Run, manifold: Manifold, cells: np.ndarray, sites: np.ndarray) -> dict[str, np.ndarray]:
    """In SI units, per A/m². No frame turns with such a core, so the Hessian is the one at rest."""
    device, frame = run.device, Frame(run.device, run.grid, np.float32)
    flatten, unit, step = (
        frame.energy.flatten,
        np.float32(field_unit(device)),
        np.float32(run.grid.cell_size[0] / device.radius / 8),
    )
    push = flatten(np.stack([cells[1], cells[2], 0 * cells[0]]) * device.radius * CURRENT_UNIT)
    fields = np.broadcast_to(np.eye(2, 3, dtype=np.float32)[..., None, None] / unit, (2, *push.shape))

    def state(z: complex) -> State:
        return tidied(states_on(manifold, frame.energy, as_points(np.array([z])))[0])

    rows, still, flat = [], np.float32(0), flatten(cells).reshape(3, -1)
    for site in sites:
        here = state(site)
        around = [deform(frame, state(site + step * move), still, push / unit) for move in (1, 1j, -1, -1j)]
        in_fields = [deform(frame, here, still, field) for field in fields]
        rows.append(jax.device_get(_changes(vortex_of(manifold), flat, here, around, in_fields, push, step)))
    units = {"stored": device.radius**2 / CURRENT_UNIT**2} | dict.fromkeys(("chi_xx", "chi_xy", "chi_yy"), 1.0)
    return {name: np.array([row[name] for row in rows], float) * units.get(name, 1 / CURRENT_UNIT) for name in rows[0]}


def extract_maps(run: Run, interpolator: Any, s_max: float | None, progress: bool) -> tuple[Model, Balance]:
    device, grid, copies = run.device, run.grid, copies_of(run)
    centre, edge, rows = _region(run, s_max)
    turns = 1j ** np.arange(0, 4, 4 // copies)
    region = Maps({}, np.zeros(2), 1.0, np.array([centre.real, centre.imag]), edge)

    def edge_at(z: np.ndarray) -> np.ndarray:
        return region.edge_along(np.cos(np.angle(z)), np.sin(np.angle(z)))

    cells = np.concatenate(
        [factors(device, grid, "saturation_magnetization")[None], oersted_profile(device, grid) / device.radius]
    )
    manifold = build_manifold(run, vortex_snapshots(run), interpolator, copies, NEIGHBORS)
    centres = np.asarray(manifold.centres, float) @ [1, 1j]
    z = centres[np.abs(centres - centre) <= 1.02 * edge_at(centres - centre)]
    with progress_bar("Integrating", len(z), progress) as update:
        weighted = eqx.tree_at(lambda one: one.cell_positions, manifold, jnp.asarray(cells[:, grid.mask], jnp.float32))
        samples = sample_integrals(weighted, as_points(z), update, polar=False)
    samples["oersted"] *= device.radius**2
    spiral = np.sqrt((np.arange(_SITES) + 0.5) / _SITES) * np.exp(2.399963j * np.arange(_SITES))
    sites = centre + spiral * edge_at(spiral)
    response = _response(run, manifold, cells, sites)
    stable = np.isfinite(sum(response.values()))
    if stable.mean() < 0.5:
        raise DDTEAError("The vortex is not stable over most of the run, so it has no model. Lower s_max.")

    track = np.outer(turns, core_positions(run, rows)).ravel()
    knots = Knots(z, 1.3 * device.exchange_length / device.radius)

    def smoother(positions: np.ndarray) -> Smoother:
        ripple = lattice_ripple(grid, positions.real * device.radius, positions.imag * device.radius)
        return Smoother(knots, positions, np.hstack([ripple, ripple * np.abs(positions - centre)[:, None] ** 2]))

    at_sites, at_samples, on_track = Smoother(knots, sites[stable]), smoother(z), smoother(track)
    splines = {name: at_sites(values[stable], 0.3) for name, values in response.items()}
    splines |= {name: at_samples(values) for name, values in samples.items()}
    table = {name: np.tile(column[rows], copies) for name, column in run.table.items()}
    applied = table["J"] * device.oersted * (knots.basis(track) @ splines["oersted"].ravel())
    splines["energy"] = on_track(table["E_total"] - applied, 1e-3)
    _take_out_the_oersted_deformation(splines, knots, at_samples, z, on_track(table["J"] * device.oersted, 1e3))

    maps = Maps(splines, knots.corner, knots.spacing, _lowest_point(splines["energy"], knots, centre), edge)
    border = centre + edge_at(CIRCLE) * CIRCLE
    model = _typical_model(run, maps, centre, border, rows)
    shells = measure_balance(model, run).by_shell(edge[0, 0], grid.cell_size[0] / device.radius)
    gap = coverage_gap(device, as_points(centres), centre, border)
    interpolators = [str(one) for one in manifold.interpolators]
    facts = {"interpolators": interpolators, "copies": copies, "provenance": run.provenance}
    provenance = {"method": "maps", "runs": [facts]}
    return with_evidence(model, {"s": np.abs(z), "phi": np.angle(z)}, shells, gap, provenance), shells


def _take_out_the_oersted_deformation(
    splines: dict[str, np.ndarray], knots: Knots, fit: Smoother, z: np.ndarray, current: np.ndarray
) -> None:
    """The maps so far are those under the run's `current`, which is a map too. Make them polynomials in J.

    A deformation that shifts the core by δX changes the energy by δX·∇E and G by ∇·(G δX), and it gains ½ W J².
    """
    value, along_x, along_y = (knots.basis(z, slope) for slope in ("", "x", "y"))
    at = {name: value @ own.ravel() for name, own in (splines | {"J": current}).items()}

    def along_shift(spline: np.ndarray) -> np.ndarray:
        return at["shift_x"] * (along_x @ spline.ravel()) + at["shift_y"] * (along_y @ spline.ravel())

    spread = along_x @ splines.pop("shift_x").ravel() + along_y @ splines.pop("shift_y").ravel()
    j, moved, stored = at["J"], along_shift(splines["energy"]), at["stored"]
    at["G_slope"] = at["G"] * spread + along_shift(splines["G"])
    splines["G_slope"], splines["oersted_2"] = fit(at["G_slope"]), -splines.pop("stored") / 2
    splines["oersted"] = splines["oersted"] + fit(moved + j * stored)
    if current.any():
        splines["energy"] = splines["energy"] - fit(j * moved + j**2 * stored / 2)
        splines["G"] = splines["G"] - fit(at["G"] * along_shift(current))
        for name in SLOPED:
            splines[name] = splines[name] - fit(j * at[f"{name}_slope"])


def _lowest_point(energy: np.ndarray, knots: Knots, centre: complex) -> np.ndarray:
    near = centre + 0.08 * np.add.outer(*(np.linspace(-1, 1, 81) * unit for unit in (1, 1j))).ravel()
    return as_points(near[np.argmin(knots.basis(near) @ energy.ravel())])


def _typical_model(run: Run, maps: Maps, centre: complex, border: np.ndarray, rows: slice) -> Model:
    """With constants that give the mean frequency and decay, and with the edge counted from the resting point."""
    offsets = border - complex(*maps.rest)
    edge = _fourier_series(np.angle(offsets), np.abs(offsets))
    rigid, turned = RigidVortex.of(run.device, run.polarity), np.unwrap(np.angle(core_positions(run, rows) - centre))
    g, d = (float(maps(name, *maps.rest)) for name in ("G", "D_xx"))
    constants = {"G": g, "D_rr": d, "D_phiphi": d, "k0": -g * np.ptp(turned) / np.ptp(run.t[rows]), "m_phi": -2 / 3}
    constants |= {"kappa_oe": rigid.kappa_oe, "kappa_st": rigid.kappa_st}
    polynomials: dict[str, Any] = {name: EvenPolynomial([value]) for name, value in constants.items()}
    return Model(
        run.device,
        s_max=np.abs(border).max(),
        maps=dataclasses.replace(maps, edge=edge),
        in_plane_bias=(0.0, 0.0)
        * any(run.device.bias_field[:2]),  # the maps hold it, and it tells the chiralities apart
        polarity=run.polarity,
        chirality=run.chirality,
        **polynomials,
    )
