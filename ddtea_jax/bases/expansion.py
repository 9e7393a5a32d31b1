"""What a model stores: G, D, E and the forces, expanded in a basis.

The coefficients still depend on parameters. With their values put in, an expansion gives a `Basis`.

| parameter | its value |
| --- | --- |
| "damping", "polarization", "stiffness" | a factor on the device's, which `rescaled` changes |
| "P", "C" | the texture's polarity and chirality |
| "polarity", "chirality" | −1 for the mirror image of the texture that the model was made from, and else +1 |
| "oersted" | 1 if the Oersted field acts. Otherwise it is absent, and so are its terms |
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..devices.device import Device
from ..support.arrays import Floats
from ..support.batching import numbers
from .basis import Basis, Values, product_of
from .multipoles import Multipoles
from .polar_terms import PolarTerms
from .spin_waves import SpinWaveBasis, SpinWaves


class AddedField(NamedTuple):
    """The largest field in the plane that the device adds to the applied one."""

    static: float = 0.0  # in T
    per_current: float = 0.0  # in T per A/m² of J


class Expansion(eqx.Module):
    """The part that all bases share.

    Attributes:
        s_max: the furthest point of the valid region from the dot's centre, in radii and at most 1.
        polar_terms: the coefficients as polynomials in s. In any basis but the polar one they are means over the free
            orbits, which take no part in the equation. With no orbits there are none.
        spin_waves: any modes that are further coordinates.
    """

    _: dataclasses.KW_ONLY
    s_max: Float[Floats, "*batch"] = numbers(default=1.0)
    polar_terms: PolarTerms = eqx.field(default_factory=dict)
    spin_waves: SpinWaves | None = None

    @property
    @abc.abstractmethod
    def inputs(self) -> set[str]:
        """The names of those that it has terms for."""

    @abc.abstractmethod
    def texture_basis(self, device: Device, parameters: Values) -> Basis:
        """Over the texture's coordinates, without any spin waves."""

    def basis(self, device: Device, parameters: Values) -> Basis:
        basis = self.texture_basis(device, parameters)
        if self.spin_waves is None:
            return basis
        return SpinWaveBasis(basis, self.spin_waves.with_parameters(parameters))

    @property
    def is_axial(self) -> bool:
        """Whether, with no applied field, every force has the disc's symmetry."""
        return False

    @property
    def has_orbits(self) -> bool:
        """Whether the valid region ends at a closed orbit. On a track it does not."""
        return False

    @property
    def mean_radius(self) -> Floats:
        """Of the last orbit."""
        return self.s_max

    def holds_for(self, device: Device, sign: str) -> Floats | bool:
        """Whether it also describes the mirror image that has the other value of this sign."""
        return False

    @property
    def has_circular_orbits(self) -> bool:
        """Whether a steady orbit follows from the rates at one radius, with no turn to integrate."""
        return False

    def added_field(self, device: Device) -> AddedField:
        return AddedField()

    def lacks_shift(self, name: str) -> bool:
        """Whether it should have a term for how this input shifts the coordinates, and has none."""
        return False

    def multipoles(self, q: Float[np.ndarray, "points 2"], chirality: int) -> Multipoles | None:
        """Of the texture that the model was made from, which has this `chirality`. None if it stores none."""
        return None

    def without_multipoles(self) -> Self:
        """Only a network needs them, and each of their arrays costs time in every call."""
        return self

    def rescaled(self, factors: Values) -> Self:
        """With some parameters multiplied. Arrays make a batch."""
        terms = {term: values * product_of(term.factors, factors) for term, values in self.polar_terms.items()}
        spin_waves = self.spin_waves and self.spin_waves.rescaled(factors)
        return dataclasses.replace(self, polar_terms=terms, spin_waves=spin_waves)

    def mirrored(self, flips: Values, mirror: np.ndarray) -> Self:
        """As the expansion of the image whose signs have these `flips`, and whose m has the factors `mirror`."""
        return self.rescaled(flips)

    def padded_like(self, others: Sequence["Expansion"]) -> Self:
        """With zeros for any optional terms that only the others have, so that they can be stacked."""
        return self

    def interpolates_with(self, other: "Expansion") -> bool:
        """Whether a coefficient means the same in both."""
        return type(self) is type(other)
