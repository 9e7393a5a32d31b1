"""The demagnetising field: Newell's tensor for cuboid cells, convolved by FFT."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..devices.grid import Grid
from ..support.arrays import Floats, in_precision
from ..support.memory import require_memory
from ..support.platforms import computed_once, is_on_a_cpu, with_zeros
from .memory import tensor_bytes

# Beyond this many cell lengths Newell's differences cancel to noise, and a sum of dipoles is the more exact.
_FAR = 20


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a/b, and 0 where b = 0: there the term's prefactor vanishes."""
    return np.divide(a, b, out=np.zeros(np.broadcast(a, b).shape), where=b != 0)


def _newell_f(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    r = np.sqrt(x**2 + y**2 + z**2)
    return (
        y / 2 * (z**2 - x**2) * np.arcsinh(_ratio(y, np.hypot(x, z)))
        + z / 2 * (y**2 - x**2) * np.arcsinh(_ratio(z, np.hypot(x, y)))
        - x * y * z * np.arctan(_ratio(y * z, x * r))
        + (2 * x**2 - y**2 - z**2) * r / 6
    )


def _newell_g(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    r = np.sqrt(x**2 + y**2 + z**2)
    return (
        x * y * z * np.arcsinh(_ratio(z, np.hypot(x, y)))
        + y / 6 * (3 * z**2 - y**2) * np.arcsinh(_ratio(x, np.hypot(y, z)))
        + x / 6 * (3 * z**2 - x**2) * np.arcsinh(_ratio(y, np.hypot(x, z)))
        - z**3 / 6 * np.arctan(_ratio(x * y, z * r))
        - z * y**2 / 2 * np.arctan(_ratio(x * z, y * r))
        - z * x**2 / 2 * np.arctan(_ratio(y * z, x * r))
        - x * y * r / 3
    )


def demag_tensor(grid: Grid, a: int, b: int) -> Float[np.ndarray, "2*nz-1 2*ny-1 2*nx-1"]:
    """N_ab for every offset between two cells, with zero offset in the middle. H = −N * M."""
    size = np.array(grid.cell_size) / max(grid.cell_size)
    z, y, x = np.meshgrid(*(np.arange(-grid.cells[i], grid.cells[i] + 1) * size[i] for i in (2, 1, 0)), indexing="ij")
    # Newell's function takes the axes a and b first. Its second difference along each axis is the tensor.
    newell = _newell_f if a == b else _newell_g
    order = dict.fromkeys([a, b, 0, 1, 2])
    near = newell(*((x, y, z)[axis] for axis in order))
    for axis in range(3):
        near = -np.diff(near, 2, axis)

    # Eight dipoles with the variance of the offset between two points of two cells: exact to third order.
    offset = np.stack([x, y, z])[:, 1:-1, 1:-1, 1:-1]
    far = np.zeros_like(near)
    for corner in itertools.product((-1, 1), repeat=3):
        r = offset + (size * corner / np.sqrt(6))[:, None, None, None]
        square = np.sum(r**2, axis=0)
        far += ((a == b) * square - 3 * r[a] * r[b]) / square**2.5 / 8
    return np.where(np.linalg.norm(offset, axis=0) < _FAR, near / size.prod(), far * size.prod()) / (4 * np.pi)


class Demag(eqx.Module):
    """The map from m to H/Ms.

    The convolution is an FFT in the plane and a direct sum over the layers. By its parity each component of
    the tensor has a real transform, or an imaginary one (xz and yz), so only one real array is kept for each.
    A CPU goes `by_rows`, and skips those that hold only padding. A GPU takes the plane in fewer launches.
    """

    kernels: dict[tuple[int, int], Float[Array, "layer_offset kx*ky"]]
    padded: tuple[int, int] = eqx.field(static=True)
    by_rows: bool = eqx.field(static=True)

    def __init__(self, grid: Grid, dtype: DTypeLike = jnp.float32) -> None:
        nx, ny, nz = grid.cells
        require_memory(tensor_bytes(grid.cells), f"A mesh of {nx} x {ny} x {nz} cells", "Use fewer cells.")
        self.padded = px, py = (
            scipy.fft.next_fast_len(2 * nx, real=True),
            scipy.fft.next_fast_len(2 * ny - 1, real=True),
        )
        self.by_rows = is_on_a_cpu()
        self.kernels = {}
        for a, b in itertools.combinations_with_replacement(range(3), 2):
            tensor = np.pad(demag_tensor(grid, a, b), ((0, 0), (0, py - 2 * ny + 1), (0, px - 2 * nx + 1)))
            zero_offset_first = np.roll(tensor, (1 - ny, 1 - nx), (1, 2))
            transform = -np.fft.rfft2(zero_offset_first)
            if self.by_rows:
                transform = transform.swapaxes(1, 2)
            kernel = transform.imag if _odd_in_z(a, b) else transform.real
            self.kernels[a, b] = in_precision(kernel.reshape(2 * nz - 1, -1), dtype)

    def __call__(self, m: Float[Floats, "3 nz ny width"]) -> Float[Array, "3 nz ny width"]:
        """`m` may have an empty column after its nx real ones; the field in it is meaningless."""
        _, nz, ny, width = m.shape
        spectrum = self._transform(m)
        sources = spectrum.reshape(3, nz, -1)
        # XLA vectorises one flat loop for each layer best, but with many layers the code would grow as nz².
        targets = [(z, z + 1) for z in range(nz)] if nz <= 2 else [(0, nz)]
        field = jnp.concatenate([self._field(sources, a, *layers) for a in range(3) for layers in targets])
        return computed_once(self._inverse(field.reshape(spectrum.shape), ny)[..., :width])

    def _transform(self, m: Floats) -> Array:
        px, py = self.padded
        if not self.by_rows:
            return jnp.fft.rfft2(m, (py, px))
        along_x = jnp.fft.rfft(with_zeros(jnp.asarray(m), 0, px - m.shape[3]))
        return jnp.fft.fft(with_zeros(along_x.swapaxes(2, 3), 0, py - m.shape[2]))

    def _inverse(self, spectrum: Array, ny: int) -> Array:
        px, py = self.padded
        if not self.by_rows:
            return jnp.fft.irfft2(spectrum, (py, px))[:, :, :ny]
        rows = jnp.fft.ifft(spectrum)[..., :ny].swapaxes(2, 3)
        return jnp.fft.irfft(rows, px)

    def _field(self, sources: Array, a: int, first: int, end: int) -> Array:
        """The transform of H_a in the layers from `first` to before `end`."""
        nz = sources.shape[1]
        real = imag = jnp.zeros((), sources.real.dtype)
        for b, z in itertools.product(range(3), range(nz)):
            if _odd_in_z(a, b) and (first, end) == (z, z + 1):
                continue
            kernel = self.kernels[min(a, b), max(a, b)][first - z + nz - 1 : end - z + nz - 1]
            re, im = sources[b, z, None].real, sources[b, z, None].imag
            if _odd_in_z(a, b):  # the kernel is imaginary
                re, im = -im, re
            real += kernel * re
            imag += kernel * im
        return jax.lax.complex(real, imag)


def _odd_in_z(a: int, b: int) -> bool:
    return (a == 2) != (b == 2)
