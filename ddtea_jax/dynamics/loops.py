"""Loops of unknown length, and how derivatives pass through them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..support.numerics import in_chunks

Carry = TypeVar("Carry")

ADJOINTS = ("auto", "forward", "checkpoint", "direct")
# "auto" carries sensitivities along while their number, times that of the members, is below this. They then share the
# processor's vector lanes with the solution, and cost little more.
_FEW_SENSITIVITIES = 512


class Loop(NamedTuple):
    """A "plain" one is the fastest, but has forward derivatives only. The others need a bound on their passes."""

    kind: str = "plain"
    passes: int = 1  # that a plain one takes at once

    def __call__(
        self, going: Callable[[Carry], Array], body: Callable[[Carry], Carry], start: Carry, bound: int
    ) -> Carry:
        """Under `vmap` the body runs until every member is done, so it must leave a finished one as it is."""

        def any_going(carry: Carry) -> Array:
            return eqxi.unvmap_any(going(carry))

        if self.kind == "plain":
            return jax.lax.while_loop(any_going, in_chunks(body, self.passes), start)
        if self.kind == "checkpoint":
            return eqxi.while_loop(
                any_going, body, start, max_steps=bound, kind="checkpointed", checkpoints=min(bound, 256)
            )
        base = math.ceil(bound ** (1 / math.ceil(math.log(bound + 1, 64))))
        body = jax.checkpoint(body, prevent_cse=False)
        return eqxi.while_loop(any_going, body, start, max_steps=bound, kind="bounded", base=max(base, 2))


Run = Callable[[Loop, PyTree], PyTree]


def _fully_batched(run: Run, loop: Loop, arguments: PyTree) -> PyTree:
    """Under `vmap` a custom derivative fails unless it batches the same results as the function, so both batch all."""
    any_input = sum(jnp.ravel(leaf)[:1].sum() for leaf in jax.tree.leaves(jax.lax.stop_gradient(arguments))) > 0
    return jax.tree.map(lambda result: jnp.where(any_input, result, result), run(loop, arguments))


def differentiable(run: Run, adjoint: str, members: int, passes: int) -> Callable[[PyTree], PyTree]:
    """`run` with a plain loop, and with derivatives by one of `ADJOINTS`."""
    if adjoint == "checkpoint":
        return functools.partial(run, Loop(adjoint))
    run = functools.partial(_fully_batched, run)
    solver = jax.custom_jvp(functools.partial(run, Loop("plain", passes)))

    @functools.partial(solver.defjvp, symbolic_zeros=True)
    def _(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        perturbed = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[0])
        varied, constant = eqx.partition(primals[0], perturbed)
        (values, unravel), (change, _) = ravel_pytree(varied), ravel_pytree(eqx.filter(tangents[0], perturbed))

        def of_values(loop: Loop, values: Array, constant: PyTree) -> PyTree:
            return run(loop, eqx.combine(unravel(values), constant))

        def with_jacobian(loop: Loop, arguments: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
            def floats(values: Array) -> tuple[PyTree, PyTree]:
                result = of_values(loop, values, arguments[1])
                return eqx.filter(result, eqx.is_inexact_array), result

            return jax.jacfwd(floats, has_aux=True)(arguments[0])

        few = len(values) <= 2 or len(values) * members <= _FEW_SENSITIVITIES
        if adjoint == "direct" or (adjoint == "auto" and not few):
            return jax.jvp(lambda values: of_values(Loop("direct"), values, constant), (values,), (change,))
        jacobian, result = differentiable(with_jacobian, adjoint, members * len(values), passes)((values, constant))
        slopes = jax.tree.map(lambda columns: jnp.matmul(columns, change, precision="highest"), jacobian)
        return result, eqx.combine(slopes, jax.tree.map(jax.custom_derivatives.zero_from_primal, result))

    return solver
