"""What a constrained minimum minimises: E + ω L, under the constraints c(m, q) = 0 of one texture.

The rotating frame is an option: with ω = 0 a minimum is static. Fields are in μ0 Ms, and lengths in radii.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..devices.device import Device
from ..devices.grid import Grid
from ..devices.layout import Flat, Layout, normalized
from ..support.arrays import Floats, Scalar, in_precision
from ..textures.texture import Texture
from .angular_momentum import AngularMomentum
from .energy import Energy
from .hessian import Operator, hessian, preconditioner


class Functional(eqx.Module):
    """Only a position can rotate, and so has an L. All numbers are arrays, so devices on one mesh share their code."""

    energy: Energy
    angular_momentum: AngularMomentum | None
    device: Device
    texture: Texture

    def __init__(self, device: Device, grid: Grid, texture: Texture, dtype: DTypeLike) -> None:
        energy, angular_momentum = Energy(device, grid, dtype, every_term=True), None
        if texture.gyrates:
            winding = texture.winding(device, jax.device_put(energy.layout))
            angular_momentum = AngularMomentum(device, grid, energy.layout, winding)
        numbers = jax.tree.map(lambda number: in_precision(number, dtype), device)
        self.energy, self.angular_momentum, self.device = jax.device_put((energy, angular_momentum, numbers))
        self.texture = texture

    @property
    def layout(self) -> Layout:
        return self.energy.layout

    def field(self, m: Flat, omega: Scalar) -> Flat:
        """h = −∂(E + ω L)/∂m."""
        if self.angular_momentum is None:
            return self.energy.field(m)
        return self.energy.field(m) - omega * self.angular_momentum.gradient(m)

    def hessian(self, m: Flat, omega: Scalar) -> tuple[Flat, Operator]:
        return hessian(lambda m: self.field(m, omega), m)

    def preconditioner(self) -> Operator:
        return preconditioner(self.energy, self.device.thickness / self.device.radius)

    def constraints(self, m: Flat, q: Floats) -> Float[Array, " k"]:
        """c(m, q). Its derivative is zero in the empty cells, where a texture's formula may give NaN."""
        m = jnp.where(self.layout.inside > 0, m, 0)
        return self.texture.offset(m, jnp.asarray(q), self.device, self.layout)


@jax.jit
def energy_and_momentum(functional: Functional, m: Flat) -> tuple[Array, Scalar]:
    """In the functional's precision."""
    m = normalized(m.astype(functional.layout.mask.dtype))
    momentum = 0.0 if functional.angular_momentum is None else functional.angular_momentum(m)
    return jnp.sum(functional.energy.energies(m)), momentum
