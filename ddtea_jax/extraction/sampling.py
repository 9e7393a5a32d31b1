"""All that one run contributes to a model: its integrals, its energies and its response to a field."""

from typing import Any, NamedTuple

import numpy as np

from ..manifold.interpolators import RBF
from ..manifold.manifold import NEIGHBORS, as_points, build_manifold, core_positions, vortex_snapshots
from ..manifold.selection import select_interpolator
from ..manifold.symmetry import quarter_turns_hold
from ..micromagnetics.run import Run, vortex_rows
from ..support.errors import DDTEAError
from ..support.progress import progress_bar
from .fits import Samples
from .integrals import sample_integrals
from .response import sample_response


class Sampled(NamedTuple):
    integrals: Samples  # at each snapshot
    energies: Samples  # at each row of the table
    response: Samples  # to an in-plane field, at a few positions; the paper's method has none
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
    return {
        "s": run.s[rows],
        "CJ": run.chirality * run.device.oersted * run.table["J"][rows],
        "energy": run.table["E_total"][rows] - run.table["E_zeeman"][rows],
    }


def sample_run(run: Run, interpolator: Any, *, paper: bool, progress: bool) -> Sampled:
    chosen = _first_in_each_cell(run, vortex_snapshots(run)) if paper else vortex_snapshots(run)
    symmetric = not paper and quarter_turns_hold(run)
    if isinstance(interpolator, str):
        interpolator = select_interpolator(run, symmetry=symmetric, progress=progress).best
    elif interpolator is None and paper:
        interpolator = RBF()
    manifold = build_manifold(run, chosen, interpolator, symmetric, None if paper else NEIGHBORS)
    interpolators = [str(one) for one in manifold.interpolators]

    rows = run.snapshot_rows[chosen]
    positions = core_positions(run, rows)
    with progress_bar("Integrating", len(rows), progress) as update:
        integrals = sample_integrals(manifold, as_points(positions), update)
    samples = _from_table(run, rows) | {"phi": np.angle(positions)} | integrals
    finite = np.all([np.isfinite(values) for values in samples.values()], axis=0)  # Clough-Tocher ends at its hull
    if finite.mean() < 0.5:
        raise DDTEAError(f"The interpolation failed at most snapshots with {interpolators}. Use more smoothing.")
    return Sampled(
        integrals={name: values[finite] for name, values in samples.items()},
        energies=_from_table(run, vortex_rows(run)),
        response={} if paper else sample_response(manifold, run.grid, 0.8 * samples["s"].max()),
        centres=np.asarray(manifold.centres),
        facts={
            "interpolators": interpolators,
            "quarter_turns": bool(symmetric),
            "snapshots": len(rows),
            "duration": float(np.ptp(run.t)),
            "status": run.status,
            "provenance": run.provenance,
        },
    )
