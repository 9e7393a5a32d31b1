"""The vortex: m curls in the plane about a core, whose position is the coordinates."""

from collections.abc import Mapping
from typing import ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..devices.device import Device, cone, require_resolved_core
from ..devices.grid import Grid
from ..devices.layout import Flat, Layout
from ..devices.symmetry import broken_symmetry
from ..support.small import Vector
from .texture import Signs, Texture
from .tracking import track_core

_CORE_RADIUS = 1.3  # exchange lengths: about that of a relaxed core, as a Gaussian
_WINDOW = 1.2  # exchange lengths, so that the constraint acts on the core and on little else
# The lowest spin wave lies near 0.9 √(h/R) of the saturated film's frequency, and stops rising in thick dots.
_LOWEST_MODE = 0.9
_THICK = 0.2  # h/R


def two_vortex_ansatz(device: Device, grid: Grid, position: complex, polarity: int, chirality: int) -> np.ndarray:
    """A vortex at `position` (in radii) with its image outside the disc, so that the rim carries no charge."""
    x, y = grid.positions / device.radius
    half_x, half_y = (1, 1) if device.shape == "disc" else (2 * x[grid.mask].std(), 2 * y[grid.mask].std())
    z = x / half_x + 1j * y / half_y  # any other dot counts as an ellipse, which this makes a circle
    centre = position.real / half_x + 1j * position.imag / half_y
    angle = np.angle(1j * chirality * (z - centre) * (1 - np.conj(centre) * z))
    distance = np.abs(x + 1j * y - position) * device.radius
    core = np.exp(-((distance / (_CORE_RADIUS * device.exchange_length)) ** 2))
    mz = cone(device) + (polarity - cone(device)) * core
    in_plane = np.sqrt(np.maximum(1 - mz**2, 0))
    return np.stack([in_plane * np.cos(angle), in_plane * np.sin(angle), mz]) * grid.mask


def window_width(device: Device) -> float:
    """The width of the constraint's Gaussian window, in radii."""
    return _WINDOW * device.exchange_length / device.radius


class Vortex(Texture):
    """A vortex, whose coordinates are its core's position.

    Its polarity is the sign of mz in the core, and its chirality is +1 if it curls anticlockwise.
    """

    name = "vortex"
    signs = ("polarity", "chirality")
    mirrors: ClassVar[Mapping[str, tuple[int, int, int]]] = {"polarity": (1, 1, -1), "chirality": (-1, -1, 1)}
    has_ansatz = True

    def guess(self, device: Device, cells: Layout, q: np.ndarray, signs: Signs) -> Vector:
        return cells.flatten(two_vortex_ansatz(device, device.grid, complex(*q), signs["polarity"], signs["chirality"]))

    def measure(self, device: Device, cells: Layout, m: Flat) -> Vector:
        """The core is found in cells from the middle of the mesh, because under `jit` a device has no grid."""
        unit_grid = Grid(cast(np.ndarray, cells.mask > 0), cell_size=(1.0, 1.0, 1.0))
        core = track_core(cells.unflatten(m), unit_grid)
        middle = cells.unflatten(cells.positions).mean(axis=(1, 2, 3))
        return middle[0] + core.x * cells.spacing[0], middle[1] + core.y * cells.spacing[1]

    def offset(self, m: Flat, q: Array, device: Device, cells: Layout) -> Float[Array, "2"]:
        """The mean of (mx, my) under a Gaussian window about q. Unlike the tracker, it is smooth in m and in q."""
        square = jnp.sum((cells.positions - q[:, None, None]) ** 2, axis=0, keepdims=True)
        window = cells.inside * jnp.exp(-square / (2 * window_width(device) ** 2))
        return jnp.sum(window * m[:2], axis=(1, 2)) / jnp.sum(window)

    def locate(self, m: Flat, device: Device, cells: Layout, grid: Grid) -> dict[str, Array]:
        core = track_core(cells.unflatten(m), grid)
        position = {"x": core.x, "y": core.y} if self._is_plain else super().locate(m, device, cells, grid)
        return position | {"polarity": core.polarity, "chirality": core.chirality}

    def require_fits(self, device: Device) -> None:
        require_resolved_core(device)
        cone(device)

    def winding(self, device: Device, cells: Layout) -> int:
        return 1

    def lowest_mode(self, device: Device) -> float:
        return _LOWEST_MODE * super().lowest_mode(device) * min(device.thickness / device.radius, _THICK) ** 0.5

    def why_maps(self, device: Device) -> str | None:
        return broken_symmetry(device) if self._is_plain else super().why_maps(device)

    @property
    def _is_plain(self) -> bool:
        """False for a subclass that measures anything but the core's position, which is all the polar basis knows."""
        measures = "coordinates", "observables", "measure"
        return all(getattr(type(self), name) == getattr(Vortex, name) for name in measures)
