"""The valid range and the checks of a run whose texture does not gyrate."""

import jax
import numpy as np
from jaxtyping import Array
from scipy.spatial import KDTree

from ..devices.layout import Layout
from ..drives.inputs import acting, scaled
from ..manifold.manifold import vortex_snapshots
from ..micromagnetics.run import Run, coordinates_in, vortex_rows
from ..support.constants import TIME_UNIT
from ..support.errors import DDTEAError
from ..textures.texture import metric_of, widths
from ..thiele.bases.splines import Box
from ..thiele.equation import Values
from ..thiele.model import Model, oscillator_of
from ..thiele.oscillator import Oscillator
from .fits.regions import largest_box

_NODES = 120


def covered_box(runs: list[Run]) -> Box:
    """About the point of least energy, the box in which the runs leave no gap of half the texture's width."""
    texture, device, layout = runs[0].texture, runs[0].device, Layout.of(runs[0].device, runs[0].grid)
    periodic, metric = np.array([one.periodic for one in texture.coordinates]), metric_of(texture, device, layout)
    rows = [{name: own[run.snapshot_rows[vortex_snapshots(run)]] for name, own in run.table.items()} for run in runs]
    q = np.concatenate([coordinates_in(own, texture, device) for own in rows])
    rest = q[np.argmin(np.concatenate([own["E_total"] - own["E_zeeman"] * own["Bz"].any() for own in rows]))]
    low, high = np.where(periodic, -np.pi, q.min(axis=0)), np.where(periodic, np.pi, q.max(axis=0))
    step = np.maximum(high - low, 1e-9) / _NODES
    nodes = low + step * np.moveaxis(np.indices((_NODES + 1,) * 2), 0, -1)
    allowed = min(widths(texture, device, layout)[0] / 2, np.max((high - low) * metric) / 12)
    covered = KDTree(q * metric).query(nodes * metric)[0] < allowed
    box = largest_box(rest, covered, low, step, periodic)
    if box is None:
        raise DDTEAError(
            "The run does not cover the coordinates on every side of the rest. It must spiral around it, as the "
            "default training run does, or turn an angle through whole turns. `derive` needs no run."
        )
    return box


@jax.jit
def _velocities(oscillator: Oscillator, q: Array, u: Values) -> Array:
    return jax.vmap(lambda q, u: jax.numpy.stack(oscillator.equation().velocity(list(q), u)))(q, u)


def velocity_error(model: Model, run: Run, box: Box) -> float:
    """The RMS misfit of the model's q̇ along its own run, over the RMS of q̇."""
    table = {name: column[vortex_rows(run)] for name, column in run.table.items()}
    q = coordinates_in(table, run.texture, run.device)
    velocity = np.asarray(_velocities(oscillator_of(model), q, scaled(acting(table, run.device), run.device)), float)
    moves = run.texture.wrapped(q[2:] - q[:-2])
    predicted = (velocity[:-2] + 4 * velocity[1:-1] + velocity[2:]) / 6 * (table["t"][2:] - table["t"][:-2])[:, None]
    weights = box.contains(q[1:-1])[:, None] * metric_of(run.texture, run.device, Layout.of(run.device, run.grid))
    return float(np.linalg.norm(weights * (predicted / TIME_UNIT - moves)) / np.linalg.norm(weights * moves))
