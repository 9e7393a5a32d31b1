"""What a run covers: its orbits if the texture circles, and else a box."""

import numpy as np
from scipy.spatial import KDTree

from ...bases.regions import Box, Orbit
from ...devices.layout import Layout
from ...manifold.manifold import core_positions, vortex_snapshots
from ...manifold.symmetry import copies_of
from ...micromagnetics.run import Run, coordinates_in, vortex_rows
from ...support.errors import DDTEAError
from ...textures.texture import has_axial_symmetry, metric_of, periodic_axes, widths
from ..fits.regions import fourier_series, largest_box

_END = 8  # a run's first or last part is this many times shorter than the whole
_INTERVALS = 120  # of the lattice on which a box is sought
_FEWEST_GAPS = 12  # across the longest side of what a run covers; no gap may be wider than one of these


def _first_part(z: np.ndarray) -> np.ndarray:
    return z[: max(len(z) // _END, 1)]


class Turns:
    """The orbits of a run, from the smallest outwards, by their mean radius about their centre.

    Attributes:
        count: the turns up to each row.
        sizes: the mean radius of each whole turn.
        last: that of the largest orbit.
    """

    def __init__(self, run: Run) -> None:
        z = core_positions(run, vortex_rows(run))
        spirals_inwards = _first_part(z[::-1]).std() < _first_part(z).std() / 2
        if spirals_inwards:
            z = z[::-1]
        self.is_round = has_axial_symmetry(run.texture, run.device)
        self.centre = 0j if self.is_round or copies_of(run) > 1 else _first_part(z).mean()
        self.radius = np.abs(z - self.centre)
        self.angle = np.unwrap(np.angle(z - self.centre))
        self.count = np.abs(self.angle - self.angle[0]) / (2 * np.pi)
        turn = self.count.astype(int)
        self.sizes = (np.bincount(turn, self.radius) / np.maximum(np.bincount(turn), 1))[:-1]
        self.last = self.radius.max() if self.is_round else self.sizes.max(initial=0)

    def region(self, size: float) -> Orbit:
        """Within the orbit of this mean radius. Its shape is that of the two turns around it, less their growth."""
        if self.is_round:
            return Orbit.circle(size)
        middle = np.argmax(self.sizes >= min(size, self.last))
        is_near = np.abs(self.count - middle) < 1
        edge = fourier_series(self.angle[is_near], self.radius[is_near], drift=self.count[is_near] - middle)
        return Orbit(np.array([self.centre.real, self.centre.imag]), edge).with_mean_radius(size)


def covered_box(runs: list[Run]) -> Box:
    """About the point of least energy, the box in which the runs leave no gap of half the texture's width."""
    texture, device = runs[0].texture, runs[0].device
    layout = Layout.of(device, runs[0].grid)
    periodic, metric = periodic_axes(texture), metric_of(texture, device, layout)

    points, energies = [], []
    for run in runs:
        rows = run.snapshot_rows[vortex_snapshots(run)]
        table = {name: column[rows] for name, column in run.table.items()}
        points.append(coordinates_in(table, texture, device))
        energies.append(table["E_total"] - table["E_zeeman"] if table["Bz"].any() else table["E_total"])
    q = np.concatenate(points)
    rest = q[np.argmin(np.concatenate(energies))]

    low = np.where(periodic, -np.pi, q.min(axis=0))
    high = np.where(periodic, np.pi, q.max(axis=0))
    step = np.maximum(high - low, 1e-9) / _INTERVALS
    nodes = low + step * np.moveaxis(np.indices((_INTERVALS + 1,) * 2), 0, -1)
    gaps, _ = KDTree(q * metric).query(nodes * metric)
    widest_gap = min(widths(texture, device, layout)[0] / 2, np.max((high - low) * metric) / _FEWEST_GAPS)
    box = largest_box(rest, gaps < widest_gap, low, step, periodic)
    if box is None:
        raise DDTEAError(
            "The run does not cover the coordinates on every side of the equilibrium. It must spiral around it, as the "
            "default training run does, or turn an angle through whole turns. `derive` needs no run."
        )
    return box
