"""A whole loop as one kernel on a CPU, where XLA's runtime otherwise launches each small operation on its own."""

import functools
import importlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

# XLA's own pass that marks small loops must be off, because marks cannot nest. Only an outermost `jit` takes options.
OPTIONS = (("xla_disable_hlo_passes", "small-while-loop-hoisting"),)


def as_one_kernel(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """The arguments go in as one array of each type, because XLA aborts if one of a kernel's is a constant."""
    mark = importlib.import_module("jax.experimental.scheduling_groups").xla_metadata_call

    def marked(arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
        kinds = sorted({str(leaf.dtype) for leaf in leaves})
        flats, unravels = zip(*(ravel_pytree([x for x in leaves if x.dtype == kind]) for kind in kinds), strict=True)

        def unpacked(*flats: jax.Array) -> PyTree:
            parts = {kind: iter(unravel(flat)) for kind, unravel, flat in zip(kinds, unravels, flats, strict=True)}
            return function(jax.tree.unflatten(structure, [next(parts[str(leaf.dtype)]) for leaf in leaves]))

        return mark(unpacked, xla_cpu_small_call="true", inlineable="false")(*jax.lax.optimization_barrier(flats))

    return marked


@functools.cache
def has_kernels() -> bool:
    """Whether this JAX compiles a marked loop, keeps the mark, and gets it right."""
    doubling = functools.partial(jax.lax.while_loop, lambda x: x < 100, lambda x: 2 * x)
    try:
        compiled = jax.jit(as_one_kernel(doubling), compiler_options=dict(OPTIONS)).lower(np.float32(3)).compile()
        return "xla_cpu_small_call" in (compiled.as_text() or "") and bool(compiled(np.float32(3)) == 192)
    except (ImportError, AttributeError, TypeError, ValueError, RuntimeError):
        return False
