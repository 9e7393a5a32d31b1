"""What a basis must offer, to be fitted to the samples of any source."""

import abc
import functools
from typing import ClassVar

import numpy as np
from jaxtyping import Complex, Float

from ...bases.regions import Points, Region
from ...devices.device import Device
from ...devices.layout import Layout
from ...textures.texture import Signs, Texture, metric_of
from ...thiele.model import Model
from ..projection.integrals import Projector
from ..projection.response import Perturbations
from ..projection.samples import Data, Samples, Smooth

Ripple = Float[np.ndarray, "points functions"]


class Fit(abc.ABC):
    """A basis, as it fits one device.

    Attributes:
        projector: with the effective fields that it needs.
        perturbations: the fields whose deformation it has terms for.
        sites: where it needs a run's response, as shares of the way to the last orbit.
        is_local: whether samples change it only near their points.
    """

    projector: Projector
    perturbations: Perturbations
    sites: ClassVar[Complex[np.ndarray, " sites"]]
    is_local: ClassVar[bool]

    def __init__(self, device: Device, layout: Layout, texture: Texture, signs: Signs) -> None:
        self.device = device
        self.layout = layout
        self.texture = texture
        self.signs = signs

    @functools.cached_property
    def metric(self) -> np.ndarray:
        return metric_of(self.texture, self.device, self.layout)

    @property
    def bias_as_a_force(self) -> Float[np.ndarray, "3"]:
        """The part of the bias field that acts as an input does, and so is left out of the energy."""
        return np.zeros(3)

    def prepare(self, data: Data) -> None:  # noqa: B027
        """Get ready to fit these samples."""

    def evidence(self, samples: Samples) -> dict[str, np.ndarray]:
        """What a model keeps of the samples, to be drawn: their first two coordinates in polar form."""
        x, y, *_ = samples.q.T
        return {"s": np.hypot(x, y), "phi": np.arctan2(y, x)}

    def ripple(self, of_the_cells: Ripple, q: Points) -> Ripple:
        """The functions to leave out of a run's samples, from the lowest that repeat with the cells."""
        return of_the_cells[:, :0]

    @abc.abstractmethod
    def smooth(self, samples: Samples, values: np.ndarray) -> Smooth:
        """A function through any scalars, vectors or matrices at the points of some samples."""

    @abc.abstractmethod
    def model(self, data: Data, region: Region) -> Model:
        """From samples that have no deformation left in them."""
