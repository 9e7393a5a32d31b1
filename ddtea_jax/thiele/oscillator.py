"""A model with its texture's signs chosen, which is what has an equation."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..devices.device import Device
from ..devices.torques import is_uniformly_driven
from ..drives.inputs import INPUTS
from ..support.batching import Numbers
from ..support.errors import DDTEAError, is_traced
from ..textures.texture import Coordinate, Texture
from .bases.expansion import Expansion
from .equation import Equation


class Oscillator(NamedTuple):
    """All of a model that its equation needs, so that models of one shape share their compiled code.

    Attributes:
        signs, own_signs: the texture's as they are wanted, which may be batches, and as the model was made.
        switches: 1 for each optional part that acts. So far that is only "oersted".
    """

    device: Device
    texture: Texture
    expansion: Expansion
    signs: Mapping[str, Numbers]
    own_signs: Mapping[str, int]
    switches: Mapping[str, float]

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        waves = getattr(self.expansion, "waves", None)
        return self.texture.coordinates + (waves.coordinates if waves else ())

    @property
    def has_orbits(self) -> bool:
        return self.texture.gyrates and self.expansion.has_orbits

    @property
    def flips(self) -> dict[str, Numbers]:
        """−1 for each sign that is not the model's own."""
        return {name: self.signs[name] * own for name, own in self.own_signs.items()}

    def _describes(self, sign: str) -> ArrayLike:
        return (self.flips[sign] > 0) | (sign not in self.texture.signs) | self.expansion.holds_for(self.device, sign)

    def require_described(self) -> None:
        if is_traced((self.signs, self.device)):
            return
        for name, own in self.own_signs.items():
            if not np.all(self._describes(name)):
                raise DDTEAError(
                    f"This model holds for {name} {own:+d} only: in this device the mirror image is another "
                    f"{self.texture.name}. Make a model of that one."
                )

    @jax.jit
    def equation(self) -> Equation:
        """Under `jit`, where no error can be raised, it is NaN for a mirror image that the model does not describe."""
        described = jnp.all(jnp.array([self._describes(name) for name in self.own_signs]))
        unchanged = {"damping": jnp.where(described, 1.0, jnp.nan), "polarization": 1, "stiffness": 1}
        basis = self.expansion.basis(self.device, {**self.flips, **self.switches, **unchanged})
        undriven = {
            name: INPUTS[name].undriven_value(self.device) for name in self.expansion.inputs if INPUTS[name].attribute
        }
        return Equation(basis, self.texture.gyrates, undriven, not is_uniformly_driven(self.device))
