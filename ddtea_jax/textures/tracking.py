"""Where the vortex core is, and its polarity and chirality."""

import enum
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..devices.grid import Grid, Magnetization
from ..support.errors import DDTEAError
from ..support.numerics import safe_sqrt

_REACH = 2  # the interpolant spans 5 x 5 cells
_NODES = range(-_REACH, _REACH + 1)
_LAGRANGE = np.linalg.inv(np.vander(_NODES)).tolist()  # column j holds the polynomial that is 1 at node j


class CoreStatus(enum.IntEnum):
    """What `track_core` found. Its result holds these as integer arrays, which compare equal to the members."""

    FOUND = 0
    NO_VORTEX = 1
    SEVERAL_CORES = 2
    AT_EDGE = 3

    @property
    def meaning(self) -> str:
        return (
            "one vortex core",
            "no vortex: the magnetisation does not curl in the plane around one core",
            "several cores, as during a reversal",
            "a core too near the edge to locate",
        )[self]


class Core(eqx.Module):
    """A core's position in metres from the dot's centre. Once it is lost, x and y are NaN and the signs 0."""

    x: Float[Array, "..."]
    y: Float[Array, "..."]
    polarity: Int[Array, "..."]
    chirality: Int[Array, "..."]
    status: Int[Array, "..."]  # a CoreStatus


def winding_numbers(m: Float[Array | np.ndarray, "3 ny nx"], mask: Array | np.ndarray) -> Array:
    """The turns of the in-plane magnetisation around each square of four magnetic cells.

    They are counted as the signed crossings of the +x direction, which needs no angles.
    """
    corners = [np.s_[:-1, :-1], np.s_[:-1, 1:], np.s_[1:, 1:], np.s_[1:, :-1]]
    m = m[:2] + jnp.array([1.0e-5, 0.7e-5], m.dtype)[:, None, None]  # a core on a cell's centre must fall in one square
    turns, whole = jnp.zeros((), jnp.int32), jnp.ones((), bool)
    for a, b in zip(corners, corners[1:] + corners[:1], strict=True):
        left = m[0][a] * m[1][b] - m[1][a] * m[0][b]
        up = (m[1][a] <= 0) & (m[1][b] > 0) & (left > 0)
        down = (m[1][a] > 0) & (m[1][b] <= 0) & (left <= 0)
        turns = turns + up.astype(jnp.int32) - down.astype(jnp.int32)
        whole = whole & mask[a]
    return jnp.where(whole, turns, 0)


def _zero(q: Float[Array, "2 5 5"]) -> tuple[Array, Array]:
    """Where the interpolant of q vanishes, in cells from the middle one, and whether Newton's method got there."""

    def interpolant(point: Array) -> Array:
        wx, wy = jnp.polyval(jnp.asarray(_LAGRANGE, q.dtype)[:, None], point[:, None])
        return jnp.sum(q * wy[None, :, None] * wx[None, None], axis=(1, 2))

    def newton(_: int, point: Array) -> Array:
        u, v = interpolant(point)
        (a, b), (c, d) = jax.jacfwd(interpolant)(point)
        return point - jnp.stack([d * u - b * v, a * v - c * u]) / (a * d - b * c)

    point = jax.lax.fori_loop(0, 6, newton, jnp.zeros(2, q.dtype))
    return point, jnp.all((jnp.abs(interpolant(point)) < 1e-4) & (jnp.abs(point) < 1.25))


def _track(grid: Grid, m: Magnetization) -> Core:
    nx, ny, _ = grid.cells
    dx, dy, _ = grid.cell_size
    mask = jnp.any(grid.mask, axis=0)
    mean = jnp.mean(m, axis=1)
    area = jnp.sum(mask, dtype=m.dtype)
    winding = winding_numbers(mean, mask)

    # Start from the most upright cell at a winding. The zero of q = (mx + i my) / (1 + P mz) is the core:
    # this stereographic projection is nearly linear across it, so a polynomial finds it with no bias from the grid.
    wound = jnp.pad(winding != 0, 1)
    near = wound[1:, 1:] | wound[1:, :-1] | wound[:-1, 1:] | wound[:-1, :-1]
    row, column = jnp.unravel_index(jnp.argmax(jnp.where(near, jnp.abs(mean[2]), 0)), (ny, nx))
    peak = mean[2, row, column]
    polarity = jnp.sign(peak)
    rows = jnp.clip(row + np.array(_NODES), 0, ny - 1)[:, None]
    columns = jnp.clip(column + np.array(_NODES), 0, nx - 1)[None]
    patch = jnp.asarray(m)[:, :, rows, columns]
    point, converged = _zero(jnp.mean(patch[:2] / (1 + polarity * patch[2:]), axis=1))
    inside = (
        mask[rows, columns].all()
        & (rows[-1, 0] - rows[0, 0] == 2 * _REACH)
        & (columns[0, -1] - columns[0, 0] == 2 * _REACH)
    )
    i = column.astype(m.dtype) + point[0]
    j = row.astype(m.dtype) + point[1]

    # The mean azimuthal component about the core is ±1 for a vortex, and small for a skyrmion or a hedgehog.
    x = (jnp.arange(nx, dtype=m.dtype) - i)[None]
    y = (jnp.arange(ny, dtype=m.dtype) - j)[:, None] * (dy / dx)
    curl = jnp.sum((x * mean[1] - y * mean[0]) * jax.lax.rsqrt(x**2 + y**2 + 1e-6)) / area
    flat = jnp.sum(safe_sqrt(mean[0] ** 2 + mean[1] ** 2)) / area > 0.35  # a perpendicular field may tilt it far

    cores = jnp.sum(jnp.abs(winding))
    status = jnp.select(
        [(cores == 0) | ~flat, cores > 1, ~inside, ~(converged & (jnp.abs(peak) > 0.5) & (jnp.abs(curl) > 0.3))],
        [
            CoreStatus.NO_VORTEX.value,
            CoreStatus.SEVERAL_CORES.value,
            CoreStatus.AT_EDGE.value,
            CoreStatus.NO_VORTEX.value,
        ],
        CoreStatus.FOUND.value,
    )
    found = status == CoreStatus.FOUND.value
    return Core(
        x=jnp.where(found, (i - (nx - 1) / 2) * dx + grid.offset[0], jnp.nan),
        y=jnp.where(found, (j - (ny - 1) / 2) * dy + grid.offset[1], jnp.nan),
        polarity=jnp.where(found, polarity, 0).astype(jnp.int8),
        chirality=jnp.where(found, jnp.sign(curl), 0).astype(jnp.int8),
        status=status,
    )


@jax.jit
def track_core(m: Float[Array | np.ndarray, "... 3 nz ny nx"], grid: Grid) -> Core:
    """Locate the core in one magnetisation, or in each of a stack. All layers count equally."""
    if m.shape[-4:] != (3, *grid.mask.shape):
        raise DDTEAError(f"m must end in the axes (3, nz, ny, nx) = {(3, *grid.mask.shape)}, but has shape {m.shape}.")
    cores = jax.vmap(functools.partial(_track, grid))(jnp.where(grid.mask[None, None], m.reshape(-1, *m.shape[-4:]), 0))
    return jax.tree.map(lambda x: x.reshape(m.shape[:-4]), cores)
