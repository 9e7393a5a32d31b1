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
from jax.tree_util import PyTreeDef

from .arrays import Floats, as_floats
from .errors import DDTEAError

Tree = TypeVar("Tree")
Member = TypeVar("Member")
Result = TypeVar("Result")
Shape = tuple[int, ...]


def with_new_views(tree: Tree) -> Tree:
    """With a new view of each NumPy array, for code that may run under another setting of x64 than before.

    JAX remembers the precision in which it once took an array as a constant, and then fails on it in the other.
    """
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def numbers(rank: int = 0, *, default: object = dataclasses.MISSING, kw_only: bool | None = None) -> Any:
    """A module's field of floats. One instance has `rank` axes; any axes before them are a batch."""
    keyword = dataclasses.MISSING if kw_only is None else kw_only
    return eqx.field(converter=as_floats, metadata={"rank": rank}, default=default, kw_only=keyword)


def with_values(module: eqx.Module) -> str:
    """A `repr` that shows a module's numbers, where Equinox's shows only their shapes."""
    shown = jax.tree.map(lambda x: x.tolist() if isinstance(x, np.ndarray) and x.size <= 12 else x, module)
    return eqx.tree_pformat(shown)


def _ranks(tree: object, rank: float = 0) -> list[float]:
    """How many axes each leaf has in one member, in the order of `jax.tree.leaves`.

    A module's field gives that as its "rank": a number, or a function of the module.
    """
    ranks: list[float] = []
    if isinstance(tree, eqx.Module):
        for field in dataclasses.fields(tree):
            if not field.metadata.get("static"):
                declared = field.metadata.get("rank", rank)
                ranks += _ranks(getattr(tree, field.name), declared(tree) if callable(declared) else declared)
        return ranks
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, eqx.Module)):
        ranks += _ranks(node, rank) if isinstance(node, eqx.Module) else [rank]
    return ranks


@functools.lru_cache(256)
def _ranks_in(structure: PyTreeDef) -> list[float]:
    return _ranks(jax.tree.unflatten(structure, [0] * structure.num_leaves))


def _batch_shapes(tree: object) -> list[Shape]:
    """The batch part of each leaf's shape."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = (getattr(leaf, "shape", ()) for leaf in leaves)
    return [shape[: int(max(len(shape) - rank, 0))] for shape, rank in zip(shapes, _ranks_in(structure), strict=True)]


def batch_shape(tree: object) -> Shape:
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

    def joined(*leaves: Floats) -> jax.Array:
        sizes = np.max([np.shape(leaf) for leaf in leaves], axis=0)
        if not len(sizes):
            return jnp.array(leaves, float)
        return jnp.stack([jnp.pad(leaf, [(0, n) for n in sizes - np.shape(leaf)]) for leaf in leaves])

    return jax.tree.unflatten(jax.tree.structure(trees[0]), map(joined, *map(jax.tree.leaves, trees)))


def placed_on(tree: Tree, devices: Sequence[jax.Device]) -> Tree:
    """JAX computes where the arguments are. Only a batch is split, so all else goes to the first of the `devices`."""
    return tree if len(devices) > 1 and batch_shape(tree) else jax.device_put(tree, devices[0])


class Split(eqx.Module):
    """How a batch is divided.

    Attributes:
        chunk: the most members that a device works on at a time.
        devices: those that share the batch.
        threads: or else how many calls share it, of which this is the one with the number `thread`.
    """

    chunk: int | None = eqx.field(static=True, default=None)
    devices: tuple[jax.Device, ...] = eqx.field(static=True, default=())
    threads: int = eqx.field(static=True, default=1)
    thread: Floats | int = 0


_WHOLE = Split()


def map_batch(function: Callable[[Member], Result], tree: Member, split: Split = _WHOLE) -> Result:
    """Apply `function` to each member of a batched `tree`. The results gain the batch's shape in front.

    One of several threads gets only its part of them, in chunks, for `joined`.
    """
    shape = batch_shape(tree)
    if not shape:
        return function(tree)
    size = math.prod(shape)
    if size == 0:
        raise DDTEAError(f"The batch of shape {shape} is empty. Give at least one value for each parameter.")
    leaves, structure = jax.tree.flatten(tree)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    leaf_shapes = _batch_shapes(tree)

    def member(leaves: list[jax.Array], number: jax.Array) -> Result:
        index = jnp.unravel_index(number, shape)
        picked = []
        for leaf, leaf_shape in zip(leaves, leaf_shapes, strict=True):
            trailing = index[len(shape) - len(leaf_shape) :]
            picked.append(leaf[tuple(i if n > 1 else 0 for i, n in zip(trailing, leaf_shape, strict=True))])
        return function(jax.tree.unflatten(structure, picked))

    def on_one_device(leaves: list[jax.Array], chunks: jax.Array) -> Result:
        together = jax.vmap(lambda number: member(leaves, number))
        # Recomputing each chunk in the backward pass keeps a gradient's memory bounded too.
        return jax.lax.map(jax.checkpoint(together) if len(chunks) > 1 else together, chunks)

    # The members' numbers in equal chunks. The last member fills up the last chunk.
    workers = max(len(split.devices), split.threads)
    count = workers * math.ceil(size / (workers * (split.chunk or size)))
    chunks = jnp.minimum(jnp.arange(count * math.ceil(size / count)), size - 1).reshape(count, -1)
    if split.threads > 1:
        return on_one_device(leaves, chunks.reshape(workers, count // workers, -1)[split.thread])
    if workers > 1:
        mesh = Mesh(np.array(split.devices), ("batch",))
        whole, shared = PartitionSpec(), PartitionSpec("batch")
        on_all = jax.shard_map(on_one_device, mesh=mesh, in_specs=(whole, shared), out_specs=shared, check_vma=False)
        results = on_all(leaves, chunks)
        if jax.process_count() > 1:  # every host gets the whole result, so that it can read it
            results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, whole))
    else:
        results = on_one_device(leaves, chunks)
    return joined([results], shape)


def joined(parts: Sequence[Result], shape: Shape) -> Result:
    """Results in chunks, as one batch of this shape."""

    def in_the_batchs_shape(*chunks: jax.Array) -> jax.Array:
        count, members, *of_a_member = chunks[0].shape
        in_a_row = jnp.concatenate(chunks).reshape(len(chunks) * count * members, *of_a_member)
        return in_a_row[: math.prod(shape)].reshape((*shape, *of_a_member))

    return jax.tree.map(in_the_batchs_shape, *parts)


class _Row(eqx.Module):
    values: Floats = numbers(rank=1)


def _member_numbers(shape: Sequence[int]) -> jax.Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def map_numbered(function: Callable[[Member, jax.Array], Result], tree: Member, split: Split = _WHOLE) -> Result:
    """`map_batch`, where the function is also told each member's number."""
    numbered = tree, _member_numbers(batch_shape(tree))
    return map_batch(lambda pair: function(*pair), numbered, split)


def map_over_all_but_last(
    function: Callable[[Member, jax.Array], Result], tree: Member, split: Split = _WHOLE
) -> Result:
    """`map_numbered`, where each member is a tree with the batch's last axis in front of every leaf."""
    *outer, last = batch_shape(tree)
    leaves, structure = jax.tree.flatten(tree)
    rows, shapes = [], []
    for leaf, leaf_shape in zip(leaves, _batch_shapes(tree), strict=True):
        in_a_member = last, *np.shape(leaf)[len(leaf_shape) :]
        whole = jnp.broadcast_to(leaf, leaf_shape[:-1] + in_a_member)
        rows.append(_Row(whole.reshape(*leaf_shape[:-1], math.prod(in_a_member))))
        shapes.append(in_a_member)

    def member(pair: tuple[list[_Row], jax.Array]) -> Result:
        rows, number = pair
        unflattened = [row.values.reshape(shape) for row, shape in zip(rows, shapes, strict=True)]
        return function(jax.tree.unflatten(structure, unflattened), number)

    return map_batch(member, (rows, _member_numbers(outer)), split)
