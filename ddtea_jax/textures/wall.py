"""A domain wall across a perpendicular strip that runs along x."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..devices.device import Device
from ..devices.layout import Flat, Layout
from ..support.arrays import Scalar
from ..support.errors import DDTEAError
from ..support.small import Vector
from .texture import Coordinate, Signs, Texture, wall_width

_DOMAIN = 0.8  # the |mz| that each domain must reach
_NEAR_NEEL = 0.5, 2.6  # rad: about 30° from either Néel wall, so that the search does not start on a symmetry plane


class Wall(Texture):
    """A domain wall. Its coordinates are x = ±⟨mz⟩ L/2 from the strip's middle, and the angle of (⟨mx⟩, ⟨my⟩).

    Its polarity is the sign of mz on its left.

    Example:
        >>> model = dd.derive(strip, texture=dd.Wall())  # doctest: +SKIP
    """

    name = "wall"
    coordinates = (Coordinate("x"), Coordinate("angle", "rad", periodic=True))

    def guess(self, device: Device, cells: Layout, q: np.ndarray, signs: Signs) -> Vector:
        x, _ = np.asarray(cells.positions)
        mz = -signs["polarity"] * np.tanh((x - np.asarray(q[0])) / wall_width(device))
        in_plane = np.sqrt(np.maximum(1 - mz**2, 0))
        return jax.device_put((in_plane * math.cos(q[1]), in_plane * math.sin(q[1]), mz))

    def measure(self, device: Device, cells: Layout, m: Flat) -> Vector:
        half_length = cells.mask.shape[2] * cells.spacing[0] / 2
        left = -jnp.sign(cells.mean(cells.x * m[2]))
        return left * cells.mean(m[2]) * half_length, jnp.arctan2(cells.mean(m[1]), cells.mean(m[0]))

    def offset(self, m: Flat, q: Array, device: Device, cells: Layout) -> Array:
        """The angle is constrained inside the wall alone, so that the constraint does not tilt the domains."""
        inside = 1 - m[2] ** 2
        angle = jnp.arctan2(cells.mean(inside * m[1]), cells.mean(inside * m[0]))
        return self.wrapped(jnp.stack([self.measure(device, cells, m)[0], angle]) - q)

    def polarity(self, device: Device, cells: Layout, m: Flat) -> Scalar:
        """It is lost when either domain has gone."""
        has_both_domains = (m[2].max() > _DOMAIN) & (m[2].min() < -_DOMAIN)
        return jnp.where(has_both_domains, -jnp.sign(cells.mean(cells.x * m[2])), 0)

    def limits(self, device: Device) -> list[tuple[float, float]]:
        furthest = device.grid.positions[0].max() / device.radius - 2 * wall_width(device)
        if furthest < wall_width(device):
            raise DDTEAError("The dot is too short along x to hold a wall. It needs at least six wall widths.")
        return [(-furthest, furthest), (-math.pi, math.pi)]

    def home(self, device: Device, signs: Signs) -> np.ndarray:
        """Between Bloch's wall and the Néel wall that the DMI favours."""
        along_x, against_x = _NEAR_NEEL
        return np.array([0, against_x if device.dmi * signs["polarity"] > 0 else along_x])
