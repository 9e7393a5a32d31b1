"""The edge of a valid region: a closed curve, or the largest box among a lattice's good nodes."""

import itertools

import numpy as np

from ...thiele.bases.splines import UNBOUNDED, Box

_WHOLE_TURN = 2  # a box in which an angle turns freely counts as this much larger than it is


def fourier_series(angle: np.ndarray, values: np.ndarray, drift: np.ndarray | None = None) -> np.ndarray:
    """As the `edge` of `Orbits`. Any part that goes as `drift` is left out."""
    waves = np.exp(1j * np.outer(angle, np.arange(9)))
    basis = np.column_stack([waves.real, waves.imag, 0 * angle if drift is None else drift])
    return np.linalg.lstsq(basis, values, rcond=1e-3)[0][:-1].reshape(2, -1)


def _runs_from(good: np.ndarray, middle: int) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis, how many good nodes follow each other below the `middle` one, and how many above it."""
    below = np.logical_and.accumulate(good[..., middle::-1], axis=-1).sum(axis=-1) - 1
    above = np.logical_and.accumulate(good[..., middle:], axis=-1).sum(axis=-1) - 1
    return below, above


def largest_box(
    rest: np.ndarray, good: np.ndarray, origin: np.ndarray, step: np.ndarray, periodic: np.ndarray
) -> Box | None:
    """The box of `good` nodes with the largest area that has the rest well inside it, or None if there is none.

    Node (i, k) lies at origin + step · (i, k). Along a `periodic` coordinate the nodes make one turn.
    """
    nearest = np.round((rest - origin) / step).astype(int)
    # A turn is repeated on both sides of the rest, so that a box may reach across its seam.
    turn = np.round(2 * np.pi / step).astype(int)
    for axis in np.flatnonzero(periodic):
        good = np.take(good, (nearest[axis] + np.arange(-turn[axis], turn[axis] + 1)) % turn[axis], axis)
    row, column = np.where(periodic, turn, nearest)
    if not (0 <= row < good.shape[0] and 0 <= column < good.shape[1]):
        return None

    def size(below: int, above: int, axis: int) -> int:
        is_whole = periodic[axis] and below + above >= turn[axis]
        return _WHOLE_TURN * turn[axis] if is_whole else below + above

    below_in_row, above_in_row = _runs_from(good, column)
    largest, ends = 0, None
    for before, after in itertools.product(range(1, row + 1), range(1, len(good) - row)):
        rows = slice(row - before, row + after + 1)
        below, above = below_in_row[rows].min(), above_in_row[rows].min()
        area = size(before, after, 0) * size(below, above, 1)
        if min(below, above) > 0 and area > largest:
            largest, ends = area, np.array([[-before, -below], [after, above]])
    if ends is None:
        return None
    turns_freely = periodic & (ends[1] - ends[0] >= turn)
    low, high = np.where(turns_freely, [[-UNBOUNDED], [UNBOUNDED]], origin + step * (nearest + ends))
    return Box(rest, low, high, periodic & ~turns_freely)
