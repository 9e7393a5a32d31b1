"""The valid region: how far out a fit is good, and its boundary as a closed curve or as a box."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from ...bases.regions import UNBOUNDED, Box

Candidate = TypeVar("Candidate")
Point = Float[np.ndarray, " n"]

_NEARLY_AS_GOOD = 1.25  # times the least misfit
_HARMONICS = 9  # of a closed curve, with the constant. They follow a square's corners within a few per cent
_CUTOFF = 1e-3  # of the singular values, which drops the harmonics that a part of a turn cannot tell apart
_WHOLE_TURN = 2  # a box in which an angle turns freely counts as this much larger than it is


def widest_good_range(
    ranges: Iterable[Candidate], misfit: Callable[[Candidate], float], nearly: float = _NEARLY_AS_GOOD
) -> Candidate:
    """The first of the `ranges`, which shrink, whose misfit is negligible or nearly as small as any range's.

    The last orbits before a texture ends are not quasi-steady, and fitting them spoils the inner ones too. The misfit
    is in units of one that is not worth giving up any range for.
    """
    tried = []
    for candidate in ranges:
        tried.append((candidate, misfit(candidate)))
        if tried[-1][1] <= 1:
            break
    allowed = max(1, nearly * np.nanmin([value for _, value in tried] + [np.inf]))
    return next((candidate for candidate, value in tried if value <= allowed), tried[0][0])


def fourier_series(angle: np.ndarray, values: np.ndarray, drift: np.ndarray | None = None) -> np.ndarray:
    """As the `edge` of an `Orbit`. Any part that goes as `drift` is left out."""
    waves = np.exp(1j * np.outer(angle, np.arange(_HARMONICS)))
    basis = np.column_stack([waves.real, waves.imag, 0 * angle if drift is None else drift])
    coefficients, *_ = np.linalg.lstsq(basis, values, rcond=_CUTOFF)
    return coefficients[:-1].reshape(2, -1)


class _Axis(NamedTuple):
    centre: int  # the node nearest to the equilibrium
    turn: int | None  # the nodes in a whole turn, if it is periodic

    def length(self, before: int, after: int) -> int:
        if self.turn is not None and before + after >= self.turn:
            return _WHOLE_TURN * self.turn
        return before + after


class _Sides(NamedTuple):
    """A box's volume, and how many nodes it has before and after the centre along each axis."""

    volume: int
    nodes: tuple[tuple[int, int], ...]


def _largest_sides(good: Bool[np.ndarray, "..."], axes: list[_Axis]) -> _Sides:
    """Try every extent along the first axis, and fit the others to the nodes that are good throughout it."""
    axis, *others = axes
    is_possible = np.moveaxis(good, 0, -1)[tuple(other.centre for other in others)]
    most_before = np.logical_and.accumulate(is_possible[axis.centre :: -1]).sum() - 1
    most_after = np.logical_and.accumulate(is_possible[axis.centre :]).sum() - 1
    if min(most_before, most_after) < 1:
        return _Sides(0, ())
    if not others:
        return _Sides(axis.length(most_before, most_after), ((most_before, most_after),))
    best = _Sides(0, ())
    for before, after in itertools.product(range(1, most_before + 1), range(1, most_after + 1)):
        throughout = np.all(good[axis.centre - before : axis.centre + after + 1], axis=0)
        section = _largest_sides(np.asarray(throughout), others)
        volume = axis.length(before, after) * section.volume
        if volume > best.volume:
            best = _Sides(volume, ((before, after), *section.nodes))
    return best


def largest_box(rest: Point, good: np.ndarray, origin: Point, step: Point, periodic: np.ndarray) -> Box | None:
    """The box of `good` nodes with the largest volume that has the equilibrium well inside it, if there is one.

    Node (i, k, …) lies at origin + step · (i, k, …). Along a `periodic` coordinate the nodes make one turn.
    """
    nearest = np.round((rest - origin) / step).astype(int)
    turns = np.round(2 * np.pi / step).astype(int)
    axes = []
    for number, (node, turn) in enumerate(zip(nearest, turns, strict=True)):
        if periodic[number]:  # the turn is repeated on both sides of the equilibrium, so that a box may cross its seam
            good = np.take(good, (node + np.arange(-turn, turn + 1)) % turn, number)
            axes.append(_Axis(turn, turn))
        elif 0 <= node < good.shape[number]:
            axes.append(_Axis(node, None))
        else:
            return None
    sides = _largest_sides(good, axes)
    if not sides.volume:
        return None
    before, after = np.transpose(sides.nodes)
    turns_freely = periodic & (before + after >= turns)
    low = np.where(turns_freely, -UNBOUNDED, origin + step * (nearest - before))
    high = np.where(turns_freely, UNBOUNDED, origin + step * (nearest + after))
    return Box(rest, low, high, tuple(periodic & ~turns_freely))
