"""Loops of unknown length, and how derivatives pass through them.

JAX has no such loop that can be differentiated backwards, so those are Equinox's, as in diffrax.
`python -m benchmarks library` measures them against the nearest thing in plain JAX.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..support.numerics import in_chunks, tree_where
from ..support.platforms import is_on_a_cpu

Carry = TypeVar("Carry")
Arguments = TypeVar("Arguments")
Result = TypeVar("Result")

ADJOINTS = ("auto", "forward", "checkpoint", "direct")
# "auto" carries sensitivities along while their number, times that of the members, is below this. They then share the
# processor's vector lanes with the solution, and cost little more.
_FEW_SENSITIVITIES = 512
_ALWAYS_FEW = 2  # sensitivities that cost less than any way backwards, however large the batch
_MOST_CHECKPOINTS = 256
_WIDEST_LEVEL = 64  # passes in each level of a nested loop
_GOALS_AT_ONCE = 16  # on a GPU, between two waits for the host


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
            checkpoints = min(bound, _MOST_CHECKPOINTS)
            return eqxi.while_loop(
                any_going, body, start, max_steps=bound, kind="checkpointed", checkpoints=checkpoints
            )
        levels = math.ceil(math.log(bound + 1, _WIDEST_LEVEL))
        base = max(math.ceil(bound ** (1 / levels)), 2)
        body = jax.checkpoint(body, prevent_cse=False)
        return eqxi.while_loop(any_going, body, start, max_steps=bound, kind="bounded", base=base)

    def to_each(
        self,
        goals: Array,
        going: Callable[[Carry, Array], Array],
        body: Callable[[Carry, Array], Carry],
        arrive: Callable[[Carry, Array], tuple[Carry, Result]],
        start: Carry,
        bound: int,
    ) -> tuple[Carry, Result]:
        """A loop up to each of the `goals` in turn. It gives the last carry, and the results of all arrivals."""
        if self.kind == "plain" and not is_on_a_cpu():
            return self._in_one_loop(goals, going, body, arrive, start)

        def to_one(carry: Carry, goal: Array) -> tuple[Carry, Result]:
            return arrive(self(lambda now: going(now, goal), lambda now: body(now, goal), carry, bound), goal)

        return jax.lax.scan(to_one, start, goals)

    def _in_one_loop(
        self,
        goals: Array,
        going: Callable[[Carry, Array], Array],
        body: Callable[[Carry, Array], Carry],
        arrive: Callable[[Carry, Array], tuple[Carry, Result]],
        start: Carry,
    ) -> tuple[Carry, Result]:
        """The same, without a wait for the host at each goal. An arrival that comes too soon is overwritten."""
        count = len(goals)

        def attempt(state: tuple[Array, Carry, Result]) -> tuple[Array, Carry, Result]:
            number, carry, results = state
            goal = goals[jnp.minimum(number, count - 1)]
            carry = in_chunks(lambda now: body(now, goal), self.passes)(carry)
            has_arrived = ~eqxi.unvmap_any(going(carry, goal)) & (number < count)
            after, result = arrive(carry, goal)
            write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0)
            results = jax.tree.map(write, results, result)
            return number + has_arrived, tree_where(has_arrived, after, carry), results

        _, shapes = jax.eval_shape(arrive, start, goals[0])
        blank = jax.tree.map(lambda row: jnp.zeros((count + 1, *row.shape), row.dtype), shapes)  # with a spare row
        attempts = in_chunks(attempt, min(count, _GOALS_AT_ONCE))
        _, end, results = jax.lax.while_loop(lambda state: state[0] < count, attempts, (jnp.int32(0), start, blank))
        return end, jax.tree.map(lambda rows: rows[:count], results)


def _fully_batched(solve: Callable[[Loop, Arguments], Result], loop: Loop, arguments: Arguments) -> Result:
    """Under `vmap` a custom derivative fails unless it batches the same results as the function, so both batch all.

    A choice between two equal values changes nothing, but is batched if its condition is.
    """
    leaves = jax.tree.leaves(jax.lax.stop_gradient(arguments))
    depends_on_all = sum(jnp.ravel(leaf)[:1].sum() for leaf in leaves) > 0
    return jax.tree.map(lambda result: jnp.where(depends_on_all, result, result), solve(loop, arguments))


def differentiable(
    solve: Callable[[Loop, Arguments], Result], adjoint: str, members: int, passes: int
) -> Callable[[Arguments], Result]:
    """`solve` with a plain loop, and with derivatives by one of `ADJOINTS`."""
    if adjoint == "checkpoint":
        return functools.partial(solve, Loop(adjoint))
    solve = functools.partial(_fully_batched, solve)
    solver = jax.custom_jvp(functools.partial(solve, Loop("plain", passes)))

    @functools.partial(solver.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Arguments], tangents: tuple[Arguments]) -> tuple[Result, Result]:
        # The solution as a function of one vector x, which holds the arguments that are being differentiated.
        (arguments,), (changes,) = primals, tangents
        is_varied = jax.tree.map(lambda change: not isinstance(change, SymbolicZero), changes)
        varied, constants = eqx.partition(arguments, is_varied)
        x, unravel = ravel_pytree(varied)
        dx, _ = ravel_pytree(eqx.filter(changes, is_varied))

        def solution(loop: Loop, x: Array, constants: Arguments) -> Result:
            return solve(loop, eqx.combine(unravel(x), constants))

        are_few = len(x) <= _ALWAYS_FEW or len(x) * members <= _FEW_SENSITIVITIES
        if adjoint == "direct" or (adjoint == "auto" and not are_few):
            return jax.jvp(lambda x: solution(Loop("direct"), x, constants), (x,), (dx,))

        def with_jacobian(loop: Loop, arguments: tuple[Array, Arguments]) -> tuple[Result, Result]:
            x, constants = arguments

            def floats_and_all(x: Array) -> tuple[Result, Result]:
                result = solution(loop, x, constants)
                return eqx.filter(result, eqx.is_inexact_array), result

            return jax.jacfwd(floats_and_all, has_aux=True)(x)

        # The tangent is J dx, with J from forward sensitivities. So a backward pass transposes only this product.
        jacobian, result = differentiable(with_jacobian, adjoint, members * len(x), passes)((x, constants))
        tangent = jax.tree.map(lambda columns: jnp.matmul(columns, dx, precision="highest"), jacobian)
        return result, eqx.combine(tangent, jax.tree.map(zero_from_primal, result))

    return solver
