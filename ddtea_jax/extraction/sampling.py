"""All that one run contributes to a model: its integrals, its energies and its response to a field."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..devices.grid import lattice_ripple
from ..manifold.interpolators import RBF
from ..manifold.manifold import NEIGHBORS, Manifold, as_points, build_manifold, core_positions, vortex_snapshots
from ..manifold.selection import select_interpolator
from ..manifold.symmetry import copies_of
from ..micromagnetics.energy import field_unit
from ..micromagnetics.gyration import Frame
from ..micromagnetics.run import Run, vortex_rows
from ..support.constants import GAMMA
from ..support.errors import DDTEAError
from ..support.progress import progress_bar
from .assembly import Data
from .fits import Samples, fit_coefficients
from .integrals import sample_integrals, vortex_of
from .response import sample_response, states_on

_SITES = 12


class Sampled(NamedTuple):
    data: Data  # the integrals at each snapshot, the energy at each row, and the response at a few positions
    centres: np.ndarray  # of its manifold
    facts: dict[str, Any]


def _first_in_each_cell(run: Run, chosen: np.ndarray) -> np.ndarray:
    """The paper's choice of snapshots: one for each cell of the mesh that the core visits."""
    rows = run.snapshot_rows[chosen]
    x0, y0 = run.grid.positions[:, 0, 0, 0]
    dx, dy, _ = run.grid.cell_size
    cells = np.rint((run.table["x"][rows] - x0) / dx) + 1j * np.rint((run.table["y"][rows] - y0) / dy)
    return np.sort(chosen[np.unique(cells, return_index=True)[1]])


def _from_table(run: Run, rows: Any) -> Samples:
    moment = run.device.saturation_magnetization * run.grid.cell_volume * run.grid.mask.sum()
    bias = -moment * run.device.bias_field[2] * run.table["mz"][rows]  # the bias in the plane acts as a force
    return {
        "PJ": run.polarity * run.table["J"][rows],
        "s": run.s[rows],
        "CJ": run.chirality * run.device.oersted * run.table["J"][rows],
        "energy": run.table["E_total"][rows] - run.table["E_zeeman"][rows] + bias,
    }


def _ripple(run: Run, rows: Any) -> Samples:
    """The cells ripple each quantity, by an amount that changes with s, and the staircase rim adds a part in 4φ."""
    x, y, s = run.table["x"][rows], run.table["y"][rows], run.s[rows, None]
    rim = ((x + 1j * y)[:, None] / run.device.radius) ** 4
    parts = [part * s**power for part in (lattice_ripple(run.grid, x, y), rim.real, rim.imag) for power in (0, 2, 4)]
    return {"ripple": np.hstack(parts)}


def _response(run: Run, manifold: Manifold, data: Data) -> Samples:
    """At a few positions along a spiral."""
    turning, s = Frame(run.device, run.grid, np.float32), data.integrals["s"].max() * np.linspace(0.083, 0.83, _SITES)
    rough = fit_coefficients(*data.within(s[-1])[:2], run.device.radius, 4, sloped=False, refined=False)
    omega = -run.polarity * rough["k0"].value(s) / rough["G"].value(s) / (GAMMA * field_unit(run.device))
    sites = as_points(s * np.exp(2.4j * np.arange(_SITES)))

    at = functools.partial(states_on, manifold, turning.energy)
    states = [at(site[None])[0] for site in sites]
    return sample_response(turning, vortex_of(manifold), states, omega, lambda i, moves: at(sites[i] + moves))


def sample_run(run: Run, interpolator: Any, *, paper: bool, progress: bool) -> Sampled:
    chosen = _first_in_each_cell(run, vortex_snapshots(run)) if paper else vortex_snapshots(run)
    copies = 1 if paper else copies_of(run)
    if isinstance(interpolator, str):
        interpolator = select_interpolator(run, symmetry=not paper, progress=progress).best
    elif interpolator is None and paper:
        interpolator = RBF()
    manifold = build_manifold(run, chosen, interpolator, copies, None if paper else NEIGHBORS)
    interpolators = [str(one) for one in manifold.interpolators]

    rows = run.snapshot_rows[chosen]
    positions = core_positions(run, rows)
    with progress_bar("Integrating", len(rows), progress) as update:
        integrals = sample_integrals(manifold, as_points(positions), update)
    samples = _from_table(run, rows) | {"phi": np.angle(positions)} | integrals
    finite = np.all([np.isfinite(values) for values in samples.values()], axis=0)  # Clough-Tocher ends at its hull
    energies = _from_table(run, vortex_rows(run))
    if not paper and len(rows) >= 200:
        samples, energies = samples | _ripple(run, rows), energies | _ripple(run, vortex_rows(run))
    if finite.mean() < 0.5:
        raise DDTEAError(f"The interpolation failed at most snapshots with {interpolators}. Use more smoothing.")
    data = Data({name: values[finite] for name, values in samples.items()}, energies, {})
    return Sampled(
        data=data if paper else data._replace(response=_response(run, manifold, data)),
        centres=np.asarray(manifold.centres),
        facts={
            "interpolators": interpolators,
            "quarter_turns": copies == 4,
            "snapshots": len(rows),
            "duration": float(np.ptp(run.t)),
            "status": run.status,
            "provenance": run.provenance,
        },
    )
