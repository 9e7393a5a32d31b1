"""How a solve is compiled."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..drives.drive import functions_in
from ..support.batching import batch_shape, placed_on, with_new_views
from ..support.compiling import QUICK, WIDE_VECTORS, Options, is_plain_call, known
from . import kernel
from .solve import Case, Coupling, Plan, Steps, solve


@functools.cache
def _with(options: Options) -> Callable[..., dict[str, PyTree]]:
    """Flattening a model takes as long as a short solve, so that is done only once."""

    def of_leaves(structure: PyTree, leaves: list[Array], plan: Plan) -> dict[str, PyTree]:
        return solve(*jax.tree.unflatten(structure, leaves), plan=plan)  # type: ignore[misc]

    return jax.jit(of_leaves, static_argnums=0, compiler_options=dict(options) or None)


def compiled_solve(cases: Case, network: Coupling | None, times: Array, steps: Steps, plan: Plan) -> dict[str, PyTree]:
    """A plain call on a CPU has options of its own. Under a transformation, or on a GPU, there are none."""
    if plan.devices_chosen:
        cases = placed_on(cases, plan.devices)
    leaves, structure = jax.tree.flatten((cases, network, times, steps))
    options: Options = ()
    if is_plain_call(leaves) and plan.devices[0].platform == "cpu":
        if network is not None or _is_batch(structure, tuple(map(np.shape, leaves))):
            options = known(WIDE_VECTORS)
        elif not _may_call_a_library(cases, plan) and kernel.has_kernels():
            options, plan = kernel.OPTIONS + known(QUICK), dataclasses.replace(plan, one_kernel=True)
    return _with(options)(structure, with_new_views(leaves), plan)


def _may_call_a_library(cases: Case, plan: Plan) -> bool:
    """As a user's function, an implicit method and the noise of modes do. No kernel can hold such a call."""
    has_modes = cases.oscillator is not None and len(cases.oscillator.coordinates) > 2
    return bool(functions_in(cases.drive)) or plan.method is not None or (has_modes and cases.temperature is not None)


@functools.lru_cache(64)
def _is_batch(structure: PyTree, shapes: tuple[tuple[int, ...], ...]) -> bool:
    return bool(batch_shape(jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(own, float) for own in shapes])[0]))
