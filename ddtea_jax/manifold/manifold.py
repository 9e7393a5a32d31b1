"""The manifold m(r; X): the magnetisation as a smooth function of the core's position."""

import functools
import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..devices.device import Device
from ..devices.grid import Grid
from ..devices.layout import Layout
from ..micromagnetics.run import SNAPSHOT_SPACING, Run, coordinates_in, vortex_rows
from ..support.errors import DDTEAError, require, require_kind
from ..textures.texture import Texture, metric_of, symmetry_of
from ..textures.vortex import Vortex
from .interpolators import RBF, Interpolator
from .symmetry import copies_of, one_per_square, turned

Interpolators = tuple[Interpolator, Interpolator, Interpolator]  # for mx, my and mz
Choice = Interpolator | Interpolators | None  # None is the default
Jet = Float[Array, "3 3 points cells"]  # m, ∂m/∂X and ∂m/∂Y in the magnetic cells

NEIGHBORS = 384


def default_interpolator(device: Device) -> RBF:
    """The paper's, with its length 1/ε kept at about the core's diameter when the disc is another."""
    return RBF(epsilon=float(round(device.radius / (1.93 * device.exchange_length), 1)))


def per_component(interpolator: Choice) -> Interpolators:
    parts = (interpolator,) * 3 if isinstance(interpolator, Interpolator) else interpolator
    if not isinstance(parts, tuple | list) or len(parts) != 3 or not all(isinstance(p, Interpolator) for p in parts):
        raise DDTEAError(
            f"interpolator must be an RBF, a CloughTocher or one for each of mx, my and mz, but got {interpolator!r}."
        )
    return parts[0], parts[1], parts[2]


def core_positions(run: Run, rows: np.ndarray | slice) -> np.ndarray:
    """X + iY in radii, or likewise the two coordinates of another texture."""
    if len(run.texture.coordinates) != 2:
        raise DDTEAError(
            f"One run cannot cover the {len(run.texture.coordinates)} coordinates of a {run.texture.name}, so a "
            "manifold is made of two. Use `derive`, which needs no run."
        )
    return coordinates_in(run.table, run.texture, run.device)[rows] @ [1, 1j]


def as_points(positions: np.ndarray) -> np.ndarray:
    return np.stack([positions.real, positions.imag], axis=-1)


def vortex_snapshots(run: Run, s_limit: float = 1.0) -> np.ndarray:
    """The indices of the first vortex's snapshots, with s ≤ `s_limit`."""
    rows, alive = run.snapshot_rows, vortex_rows(run)
    chosen = np.flatnonzero((rows >= alive.start) & (rows < alive.stop))
    q = coordinates_in(run.table, run.texture, run.device)[rows[chosen]]
    return chosen[symmetry_of(run.texture).radius(q) <= s_limit]


class Manifold(eqx.Module):
    """Interpolates a run's snapshots. Call it with the core's position (X, Y) in radii, or another texture's q.

    Each value comes from the `neighbors` nearest snapshots, or from all if that is None. The weights of the
    others would be negligible, and leaving them out keeps time and memory linear in the number of snapshots.
    """

    centres: Float[Array, "centres 2"]
    snapshots: Float[Array, "3 centres cells"]  # the magnetic cells only
    cell_indices: Int[Array, " cells"]
    cell_positions: Float[Array, "2 cells"]  # in radii
    volume_per_area: float  # the magnetic cells' volume over R², in m
    device: Device
    interpolators: Interpolators
    shape: tuple[int, ...] = eqx.field(static=True)
    neighbors: int | None = eqx.field(static=True)
    polarity: int = eqx.field(static=True)
    chirality: int = eqx.field(static=True)
    texture: Texture = Vortex()
    metric: tuple[float, ...] = eqx.field(static=True, default=(1.0, 1.0))  # by which `centres` are stretched

    @classmethod
    def from_run(
        cls,
        run: Run,
        *,
        interpolator: Interpolator | Interpolators | None = None,
        symmetry: bool = True,
        neighbors: int | None = NEIGHBORS,
        s_limit: float = 1.0,
    ) -> "Manifold":
        """The manifold through the snapshots with s ≤ `s_limit`, and their turned copies where those are exact."""
        require_kind("run", run, Run)
        chosen = vortex_snapshots(run, s_limit)
        return build_manifold(run, chosen, interpolator, copies_of(run) if symmetry else 1, neighbors)

    def __call__(self, position: ArrayLike) -> Float[Array, "3 nz ny nx"]:
        return with_tangents(self, position)[0]

    def tangents(self, position: ArrayLike) -> Float[Array, "2 3 nz ny nx"]:
        """∂m/∂X and ∂m/∂Y, per radius."""
        return with_tangents(self, position)[1:]


def with_tangents(manifold: Manifold, position: ArrayLike) -> Float[Array, "3 3 nz ny nx"]:
    """m, ∂m/∂X and ∂m/∂Y on the whole grid."""
    if np.shape(position) != (2,):
        raise DDTEAError(
            f"position must be one pair (X, Y) in radii, but has shape {np.shape(position)}. Use jax.vmap for many."
        )
    return on_the_grid(manifold, *patch_weights(manifold, jnp.asarray(position, float)[None]))[0]


@jax.jit
def on_the_grid(
    manifold: Manifold, patch: Array | None, weights: tuple[Array, ...]
) -> Float[Array, "points 3 3 nz ny nx"]:
    jets = jnp.moveaxis(contract(manifold, patch, weights), 2, 0)
    on_grid = jnp.zeros((*jets.shape[:3], math.prod(manifold.shape)), jets.dtype)
    return on_grid.at[..., manifold.cell_indices].set(jets).reshape(-1, 3, 3, *manifold.shape)


def build_manifold(run: Run, chosen: np.ndarray, interpolator: Choice, copies: int, neighbors: int | None) -> Manifold:
    if neighbors is not None:
        require("neighbors", neighbors, "a whole number of at least 16, or None", lambda n: (n >= 16) & (n % 1 == 0))
    if len(chosen) < 4:
        raise DDTEAError(
            f"The run has {len(chosen)} snapshots of a {run.texture.name}, which is too few for a manifold."
        )
    positions = core_positions(run, run.snapshot_rows[chosen])
    if copies > 1:
        spacing = run.provenance.get("snapshot_spacing") or SNAPSHOT_SPACING
        keep = one_per_square(positions, spacing / run.device.radius, copies)
        chosen, positions = chosen[keep], positions[keep]
    for direction in np.array([1, 1j])[[one.periodic for one in run.texture.coordinates]]:
        angle = np.real(positions / direction)
        near = np.abs(angle) > np.pi / 2  # to the seam, beyond which they come again
        chosen = np.append(chosen, chosen[near])
        positions = np.append(positions, positions[near] - 2 * np.pi * direction * np.sign(angle[near]))
    turns, metric = range(0, 4, 4 // copies), metric_of(run.texture, run.device, Layout.of(run.device, run.grid))
    centres = as_points(np.concatenate([positions * 1j**quarters for quarters in turns])) * metric
    return Manifold(
        jnp.asarray(centres),
        _gather(run.snapshots, run.grid, chosen, turns),
        jnp.asarray(np.flatnonzero(run.grid.mask)),
        jnp.asarray(run.grid.positions[:, run.grid.mask] / run.device.radius, jnp.float32),
        float(run.grid.mask.sum() * run.grid.cell_volume / run.device.radius**2),
        run.device,
        per_component(default_interpolator(run.device) if interpolator is None else interpolator),
        run.grid.mask.shape,
        None if neighbors is None or neighbors >= len(centres) else int(neighbors),
        run.polarity,
        run.chirality,
        run.texture,
        tuple(metric.tolist()),
    )


@functools.partial(jax.jit, donate_argnums=0)
def _insert(whole: Array, part: Array, first: int) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(whole, part.swapaxes(0, 1), first, axis=1)


def _gather(snapshots: np.ndarray, grid: Grid, chosen: np.ndarray, turns: range) -> Array:
    """Move the snapshots to the device a block at a time, so that no second copy of them all exists."""
    cells = np.flatnonzero(grid.mask)
    whole = jnp.zeros((3, len(turns) * len(chosen), len(cells)), jnp.float32)
    block = min(64, len(chosen))
    for first in range(0, len(chosen), block):
        first = min(first, len(chosen) - block)
        m = snapshots[chosen[first : first + block]]
        for copy, quarters in enumerate(turns):
            part = np.take((turned(m, quarters) if quarters else m).reshape(block, 3, -1), cells, axis=2)
            whole = _insert(whole, part, copy * len(chosen) + first).block_until_ready()
    return whole


@functools.partial(jax.jit, static_argnums=2)
def _nearest(centres: Array, points: Array, count: int) -> tuple[Array, Array]:
    distance = jnp.sum((centres - (points.max(0) + points.min(0))[None] / 2) ** 2, axis=1)
    patch = jnp.sort(jax.lax.top_k(-distance, count)[1])
    return patch, centres[patch]


def patch_weights(manifold: Manifold, points: Array) -> tuple[Array | None, tuple[Array, ...]]:
    """The snapshots around some points that lie close together, and their weights for each component of m."""
    patch, centres, points = None, manifold.centres, points * np.array([manifold.metric])
    if manifold.neighbors is not None:
        patch, centres = _nearest(centres, points, manifold.neighbors)
    weights = {interpolator: interpolator.weights(centres, points) for interpolator in set(manifold.interpolators)}
    chain_rule = np.reshape([1, *manifold.metric], (3, 1, 1))
    return patch, tuple(weights[interpolator] * chain_rule for interpolator in manifold.interpolators)


def contract(manifold: Manifold, patch: Array | None, weights: tuple[Array, ...]) -> Jet:
    """The weighted sums of a patch's snapshots. They need only the snapshots' precision, but all of it: no TF32."""
    components = []
    for component_weights, snapshots in zip(weights, manifold.snapshots, strict=True):
        near = snapshots if patch is None else snapshots.at[patch].get(mode="promise_in_bounds")
        components.append(jnp.matmul(component_weights.astype(near.dtype), near, precision="highest"))
    return jnp.stack(components, axis=1)


def layout_of(manifold: Manifold) -> Layout:
    device, dtype = manifold.device, manifold.snapshots.dtype
    values = jnp.concatenate([jnp.ones_like(manifold.cell_positions[:1]), manifold.cell_positions])
    box = jnp.zeros((3, math.prod(manifold.shape)), dtype).at[:, manifold.cell_indices].set(values)
    mask, *positions = box.reshape(3, *manifold.shape)
    extent = jnp.ptp(manifold.cell_positions, axis=1)
    filled = jnp.array([jnp.sum(mask.any(axis=axes)) for axes in ((0, 1), (0, 2))])
    return Layout(device, mask, jnp.stack(positions), extent / (filled - 1))


def neighbourhoods(manifold: Manifold, points: np.ndarray) -> Iterator[np.ndarray]:
    """The points' indices in compact groups of one size, each well inside the patch of snapshots around it."""
    share, points = len(points) / len(manifold.centres), points * manifold.metric
    largest = 512 if manifold.neighbors is None else max(int(manifold.neighbors / 6 * min(share, 1)), 1)
    count = math.ceil(len(points) / largest)
    size = math.ceil(len(points) / count)

    def split(indices: np.ndarray) -> Iterator[np.ndarray]:
        if len(indices) <= size:
            yield np.resize(indices, size)  # a short group repeats itself, so that all compile alike
            return
        ordered = indices[np.argsort(points[indices, np.argmax(np.ptp(points[indices], axis=0))], kind="stable")]
        middle = size * (math.ceil(len(indices) / size) // 2)
        yield from split(ordered[:middle])
        yield from split(ordered[middle:])

    return split(np.arange(len(points)))
