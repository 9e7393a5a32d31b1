"""What a model stores: coefficients that still depend on parameters, such as the signs of a vortex."""

import abc
from collections.abc import Iterable
from typing import ClassVar, Protocol

import numpy as np
from jaxtyping import ArrayLike

from ...devices.device import Device
from ...drives.inputs import INPUTS
from ...support.small import Scalar
from ..equation import Basis, Term, Values


class Expansion(Protocol):
    """The parameters are the texture's signs over the model's own, and those of `Oscillator`."""

    @property
    def inputs(self) -> set[str]: ...

    @property
    def is_round(self) -> bool:
        """Whether, with no applied field, every force has the disc's symmetry."""

    @property
    def has_orbits(self) -> bool:
        """Whether the valid region ends at a closed orbit. On a track it does not."""

    def basis(self, device: Device, parameters: Values) -> Basis: ...

    def holds_for(self, device: Device, sign: str) -> ArrayLike:
        """Whether it also describes the mirror image that has the other value of this sign."""

    def multipoles(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """At each row of q, its own texture's moments and χ, if it has them. See `patterns`."""


def with_parameters(terms: Iterable[Term], parameters: Values) -> dict[Term, tuple[Term, Scalar]]:
    """For each term, the same in the inputs alone, and its factor. One that needs an absent parameter is left out."""
    scaled = {term: term.scaled(parameters) for term in terms}
    return {term: own for term, own in scaled.items() if set(own[0].factors) <= INPUTS.keys()}


class Explicit(Basis):
    """A basis that a model stores as it is, such as a closed form. By default it has no parameters and no mirrors."""

    is_round: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def inputs(self) -> set[str]: ...

    @property
    def has_orbits(self) -> bool:
        return True

    def basis(self, device: Device, parameters: Values) -> Basis:
        return self

    def holds_for(self, device: Device, sign: str) -> ArrayLike:
        return False

    def multipoles(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        return None
