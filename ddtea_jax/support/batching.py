"""Batches that broadcast as arrays do, evaluated in bounded memory on all devices."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .errors import DDTEAError, is_traced

Tree = TypeVar("Tree")
Numbers = Any  # given as a number, a list or an array, and held as an array of floats


def as_floats(value: Any) -> Any:
    """Numbers as an array. Concrete ones stay in float64 NumPy, so that nothing is lost while x64 is off."""
    if isinstance(value, jax.Array) or is_traced(value):
        return jnp.asarray(value, float)
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise DDTEAError(f"Expected a number or an array of numbers, but got {value!r}.") from None


def with_new_views(tree: Any) -> Any:
    """With a new view of each NumPy array, for code that may run under another setting of x64 than before.

    JAX remembers the precision in which it once took an array as a constant, and then fails on it in the other.
    """
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def numbers(rank: int = 0, **options: Any) -> Any:
    """A module's field of floats. One instance has `rank` axes; any axes before them are a batch."""
    return eqx.field(converter=as_floats, metadata={"rank": rank}, **options)


def with_values(module: eqx.Module) -> str:
    """A `repr` that shows a module's numbers, where Equinox's shows only their shapes."""
    shown = jax.tree.map(lambda x: x.tolist() if isinstance(x, np.ndarray) and x.size <= 12 else x, module)
    return eqx.tree_pformat(shown)


def _ranks(tree: Any, rank: float = 0) -> list[float]:
    """How many axes each leaf has in one member, in the order of `jax.tree.leaves`."""
    if isinstance(tree, eqx.Module):
        fields = [field for field in dataclasses.fields(tree) if not field.metadata.get("static")]
        return [r for f in fields for r in _ranks(getattr(tree, f.name), f.metadata.get("rank", rank))]
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, eqx.Module))
    return [r for node in nodes for r in (_ranks(node, rank) if isinstance(node, eqx.Module) else [rank])]


@functools.lru_cache(256)
def _ranks_in(structure: Any) -> list[float]:
    return _ranks(jax.tree.unflatten(structure, [0] * structure.num_leaves))


def _batch_shapes(tree: Any) -> list[tuple[int, ...]]:
    """The batch part of each leaf's shape."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = (getattr(leaf, "shape", ()) for leaf in leaves)
    return [shape[: int(max(len(shape) - rank, 0))] for shape, rank in zip(shapes, _ranks_in(structure), strict=True)]


def batch_shape(tree: Any) -> tuple[int, ...]:
    shapes = set(_batch_shapes(tree)) - {()}
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise DDTEAError(
            f"Batches of shapes {', '.join(map(str, sorted(shapes)))} do not broadcast together. "
            "Give them equal lengths, or separate axes as in a[:, None] and b[None, :]."
        ) from None


def stacked(trees: Sequence[Tree]) -> Tree:
    """The trees' numbers along a new first axis, padded with zeros to one size. All else is the first one's."""

    def joined(*leaves: Numbers) -> jax.Array:
        sizes = np.max([np.shape(leaf) for leaf in leaves], axis=0)
        if not len(sizes):
            return jnp.array(leaves, float)
        return jnp.stack([jnp.pad(leaf, [(0, n) for n in sizes - np.shape(leaf)]) for leaf in leaves])

    return jax.tree.unflatten(jax.tree.structure(trees[0]), map(joined, *map(jax.tree.leaves, trees)))


def chosen_devices(devices: Any) -> tuple[Any, ...]:
    """One device, a list of them, or by default all."""
    chosen = tuple(jax.devices() if devices is None else np.ravel(devices))
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise DDTEAError(f"devices must be some of jax.devices(), but got {devices!r}.")
    return chosen


def placed_on(tree: Tree, devices: Sequence[jax.Device]) -> Tree:
    """JAX computes where the arguments are. Only a batch is split, so all else goes to the first of the `devices`."""
    return tree if len(devices) > 1 and batch_shape(tree) else jax.device_put(tree, devices[0])


def map_batch(
    function: Callable[[Any], Any], tree: Any, *, chunk: int | None = None, devices: Sequence[Any] = (None,)
) -> Any:
    """Apply `function` to each member of a batched `tree`. The results gain the batch's shape in front.

    The batch is split over `devices`, and each works on at most `chunk` members at a time.
    """
    shape = batch_shape(tree)
    if not shape:
        return function(tree)
    size = math.prod(shape)
    if size == 0:
        raise DDTEAError(f"The batch of shape {shape} is empty. Give at least one value for each parameter.")
    leaves, structure = jax.tree.flatten(tree)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    shapes = _batch_shapes(tree)

    def member(leaves: list[Any], index: jax.Array) -> Any:
        where = jnp.unravel_index(index, shape)
        picked = [
            leaf[tuple(i if n > 1 else 0 for i, n in zip(where[len(shape) - len(own) :], own, strict=True))]
            for leaf, own in zip(leaves, shapes, strict=True)
        ]
        return function(jax.tree.unflatten(structure, picked))

    def share(leaves: list[Any], chunks: jax.Array) -> Any:
        together = jax.vmap(lambda index: member(leaves, index))
        # Recomputing each chunk in the backward pass keeps a gradient's memory bounded too.
        return jax.lax.map(jax.checkpoint(together) if len(chunks) > 1 else together, chunks)

    rounds = len(devices) * math.ceil(size / (len(devices) * (chunk or size)))
    chunks = jnp.minimum(jnp.arange(rounds * math.ceil(size / rounds)), size - 1).reshape(rounds, -1)
    if len(devices) > 1:
        split = PartitionSpec("batch")
        mesh = Mesh(np.array(devices), ("batch",))
        results = jax.shard_map(share, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)(
            leaves, chunks
        )
        if jax.process_count() > 1:  # every host gets the whole result, so that it can read it
            results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
    else:
        results = share(leaves, chunks)
    return jax.tree.map(lambda x: x.reshape(chunks.size, *x.shape[2:])[:size].reshape(shape + x.shape[2:]), results)


class _Row(eqx.Module):
    values: Numbers = numbers(rank=1)


def map_over_all_but_last(function: Callable[[Any, jax.Array], Any], tree: Any, **options: Any) -> Any:
    """`map_batch`, where each member is a tree with the batch's last axis in front of every leaf, and its number."""
    (*outer, last), (leaves, structure) = batch_shape(tree), jax.tree.flatten(tree)
    rows, shapes = [], []
    for leaf, own in zip(leaves, _batch_shapes(tree), strict=True):
        shapes.append((last, *np.shape(leaf)[len(own) :]))
        rows.append(_Row(jnp.broadcast_to(leaf, own[:-1] + shapes[-1]).reshape(*own[:-1], math.prod(shapes[-1]))))

    def member(parts: tuple[list[_Row], jax.Array]) -> Any:
        whole = [row.values.reshape(shape) for row, shape in zip(parts[0], shapes, strict=True)]
        return function(jax.tree.unflatten(structure, whole), parts[1])

    return map_batch(member, (rows, jnp.arange(math.prod(outer), dtype=jnp.uint32).reshape(outer)), **options)
