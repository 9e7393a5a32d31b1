"""One compiled function on many small problems at once: on the cores of a CPU, or as a batch on a GPU."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike

from .platforms import is_on_a_cpu
from .threads import on_all_cores

Shared = TypeVar("Shared")
Problem = TypeVar("Problem")
Result = TypeVar("Result")

_LARGEST_BATCH = 32
_VALUES_IN_A_BATCH = 2**21  # of its largest array, beyond which a GPU is busy anyway


@functools.cache
def as_a_batch(function: Callable[[Shared, Problem], Result]) -> Callable[[Shared, Problem], Result]:
    return jax.jit(jax.vmap(function, (None, 0)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _from_leaves(
    function: Callable[[Shared, Problem], Result], structure: PyTreeDef, leaves: list[ArrayLike], problem: Problem
) -> Result:
    return function(jax.tree.unflatten(structure, leaves), problem)


def batch_size(problem: object) -> int:
    """It does not depend on how many there are, so that the function is compiled once."""
    largest = max(np.size(leaf) for leaf in jax.tree.leaves(problem))
    return int(np.clip(_VALUES_IN_A_BATCH // largest, 1, _LARGEST_BATCH))


def for_many(
    function: Callable[[Shared, Problem], Result], shared: Shared, problems: Sequence[Problem]
) -> list[Result]:
    """The results as NumPy's arrays, so that the little work between two calls compiles nothing."""
    if not problems:
        return []
    if is_on_a_cpu():
        leaves, structure = jax.tree.flatten(shared)  # once, because that takes as long as a small problem

        def solved(problem: Problem) -> Result:
            return jax.tree.map(np.asarray, _from_leaves(function, structure, leaves, problem))

        return on_all_cores(solved, problems) if len(problems) > 1 else [solved(problems[0])]

    size, results = batch_size(problems[0]), []
    for first in range(0, len(problems), size):
        some = problems[first : first + size]
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *some, *[some[-1]] * (size - len(some)))
        together = jax.device_get(as_a_batch(function)(shared, batch))
        results += [jax.tree.map(lambda rows, k=k: rows[k].copy(), together) for k in range(len(some))]
    return results
