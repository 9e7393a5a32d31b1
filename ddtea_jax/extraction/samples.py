"""What any source of states hands to the fit, and what a basis must offer to fit it."""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..devices.device import Device
from ..devices.layout import Layout
from ..textures.texture import Signs, Texture, metric_of
from ..thiele.bases.splines import Region
from ..thiele.equation import Term
from ..thiele.model import Model
from .integrals import Projector

Points = Float[np.ndarray, "points n"]
Smooth = Callable[[Points], np.ndarray]


class Samples(NamedTuple):
    """Some terms at some points, which are the first axis of every array.

    Attributes:
        pushes: how strongly each push acted on the state there.
        ripple: functions that come from the mesh. They are fitted too, and left out of the result.
    """

    q: Points
    terms: Mapping[Term, np.ndarray]
    pushes: Mapping[str, np.ndarray]
    ripple: Float[np.ndarray, "points functions"]

    @classmethod
    def of(cls, q: Points, rows: Sequence[Mapping[Term, np.ndarray]]) -> "Samples":
        """From the terms of each point, with no pushes and no ripple."""
        return cls(
            q, {term: np.array([row[term] for row in rows], float) for term in rows[0]}, {}, np.empty((len(q), 0))
        )

    def where(self, kept: np.ndarray) -> "Samples":
        terms, pushes = ({key: values[kept] for key, values in part.items()} for part in (self.terms, self.pushes))
        return Samples(self.q[kept], terms, pushes, self.ripple[kept])  # type: ignore[arg-type]

    @property
    def is_response(self) -> bool:
        return any(term.quantity == "shift" for term in self.terms)

    @property
    def finite(self) -> np.ndarray:
        return np.all([np.isfinite(own).reshape(len(own), -1).all(axis=1) for own in self.terms.values()], axis=0)


class Data(NamedTuple):
    """The integrals of many states, their energies, and the response of a few, which may be none."""

    integrals: Samples
    energies: Samples
    response: Samples | None


class Fit(abc.ABC):
    """A basis, as it fits one device.

    Attributes:
        projector: with the pushes that it needs.
        slow, fast: the pushes whose deformation it can hold.
        followed: those of the fast ones whose deformation also counts in the damping, the torques and the coordinates.
        sites: where it needs the response, as complex shares of the way to the last orbit.
        is_local: whether samples change it only near their own points.
    """

    projector: Projector
    slow: Sequence[str]
    fast: Sequence[str]
    followed: Sequence[str] = ()
    sites: np.ndarray
    is_local: bool

    def __init__(self, device: Device, layout: Layout, texture: Texture, signs: Signs) -> None:
        self.device, self.layout, self.texture, self.signs = device, layout, texture, signs

    @functools.cached_property
    def metric(self) -> np.ndarray:
        return metric_of(self.texture, self.device, self.layout)

    @property
    def forced_bias(self) -> np.ndarray:
        """The part of the bias field that acts as a force, and so is left out of the energy."""
        return np.zeros(3)

    def prepare(self, data: Data) -> None:  # noqa: B027
        """Get ready to fit these samples."""

    def evidence(self, samples: Samples) -> dict[str, np.ndarray]:
        """What a model keeps of the samples, to be drawn."""
        return {"s": np.hypot(*samples.q.T), "phi": np.arctan2(*samples.q.T[::-1])}

    @abc.abstractmethod
    def ripple(self, lattice: np.ndarray, q: Points) -> np.ndarray:
        """The functions to leave out of a run's samples, from the lowest that repeat with the cells."""

    @abc.abstractmethod
    def smooth(self, samples: Samples, values: np.ndarray) -> Smooth:
        """A function through any scalars, vectors or matrices at the points of some samples."""

    @abc.abstractmethod
    def model(self, data: Data, region: Region) -> Model:
        """From samples that have no deformation left in them."""


def spread_out(points: Points, count: int) -> list[int]:
    """The numbers of some points, each the furthest from those before it."""
    chosen, distances = list[int](), np.linalg.norm(points - points.mean(axis=0), axis=1)
    for _ in range(min(count, len(points))):
        chosen.append(int(np.argmax(distances) if chosen else np.argmin(distances)))
        distances = np.minimum(
            distances if len(chosen) > 1 else np.inf, np.linalg.norm(points - points[chosen[-1]], axis=1)
        )
    return chosen
