"""What any source of states hands to the fit."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...bases.basis import Term
from ...bases.regions import Points, Region
from ...support.arrays import Floats

Smooth = Callable[[Points], np.ndarray]  # a function of the coordinates, with the points as its result's first axis

_STEP = 1e-4  # of a central difference, in the coordinates' scaled units


class Samples(NamedTuple):
    """Some terms at some points, which are the first axis of every array.

    Attributes:
        amplitudes: how strongly each effective field acted on the state there.
        ripple: functions that come from the mesh. They are fitted too, and left out of the result.
    """

    q: Points
    terms: Mapping[Term, np.ndarray]
    amplitudes: Mapping[str, Float[np.ndarray, " points"]]
    ripple: Float[np.ndarray, "points functions"]

    @classmethod
    def of(cls, q: Points, rows: Sequence[Mapping[Term, Floats]]) -> "Samples":
        """From the terms of each point, with no field acting and no ripple."""
        terms = {term: np.array([row[term] for row in rows], float) for term in rows[0]}
        return cls(q, terms, amplitudes={}, ripple=np.empty((len(q), 0)))

    def where(self, is_kept: Bool[np.ndarray, " points"]) -> "Samples":
        return Samples(
            q=self.q[is_kept],
            terms={term: values[is_kept] for term, values in self.terms.items()},
            amplitudes={name: values[is_kept] for name, values in self.amplitudes.items()},
            ripple=self.ripple[is_kept],
        )

    def within(self, region: Region) -> "Samples":
        return self.where(region.contains(self.q))

    @property
    def is_response(self) -> bool:
        return any(term.quantity == "shift" for term in self.terms)

    @property
    def is_finite(self) -> Bool[np.ndarray, " points"]:
        columns = [values.reshape(len(self.q), -1) for values in self.terms.values()]
        return np.isfinite(np.hstack(columns)).all(axis=1)


class Data(NamedTuple):
    """The integrals of many states, their energies, and the linear response of a few, if it converged."""

    integrals: Samples
    energies: Samples
    response: Samples | None = None

    def within(self, region: Region) -> "Data":
        response = self.response and self.response.within(region)
        return Data(self.integrals.within(region), self.energies.within(region), response)


def gradient(function: Smooth, q: Points) -> np.ndarray:
    """By central differences, with the coordinates along a new last axis."""
    n = q.shape[1]
    steps = _STEP * np.concatenate([np.eye(n), -np.eye(n)])
    values = function(np.concatenate(q + steps[:, None]))  # in one call
    ahead, behind = values.reshape(2, n, len(q), *values.shape[1:])
    return np.moveaxis(ahead - behind, 0, -1) / (2 * _STEP)


def spread_out(points: Points, count: int, alike: Sequence[Sequence[int]] = ()) -> list[int]:
    """Farthest-point sampling: the numbers of the most central point, and then of each furthest from those before.

    Points that are `alike` are taken together, until no gap is left that is wider than with `count` single points.
    """

    def distances_to(chosen: Sequence[int]) -> np.ndarray:
        return np.linalg.norm(points[:, None] - points[list(chosen)], axis=2).min(axis=1)

    group_of = {number: group for group in alike for number in group}
    widest_gap = distances_to(spread_out(points, count)).max() if alike else 0.0
    central = int(np.argmin(np.linalg.norm(points - points.mean(axis=0), axis=1)))
    chosen = list(group_of.get(central, [central]))
    gaps = distances_to(chosen)
    while len(chosen) < min(count, len(points)) or (alike and gaps.max() > widest_gap):
        furthest = int(np.argmax(gaps))
        group = group_of.get(furthest, [furthest])
        chosen += group
        gaps = np.minimum(gaps, distances_to(group))
    return chosen


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
