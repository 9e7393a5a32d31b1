"""`jax.jit`, for programs that should run faster or compile sooner than they do by default."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .errors import is_traced
from .platforms import is_inside_a_jit, is_on_a_cpu, is_transformed

P = ParamSpec("P")
T = TypeVar("T")
Arguments = tuple[object, ...]
Option = tuple[str, int]

_WIDE_VECTORS = "xla_cpu_prefer_vector_width", 512
_NOT_OPTIMISED = "xla_backend_optimization_level", 0


@functools.cache
def _exists(option: Option) -> bool:
    """XLA's options come and go between its versions."""
    try:
        jax.jit(lambda x: x, compiler_options=dict([option])).lower(np.float32(0)).compile()
    except (ValueError, RuntimeError):
        return False
    return True


def _jit_with(
    option: Option, applies: Callable[..., bool], function: Callable[P, T], static_argnames: tuple[str, ...] = ()
) -> Callable[P, T]:
    """Only an outermost `jit` takes compiler options, so they must not apply to a call that is traced."""
    plain = jax.jit(function, static_argnames=static_argnames)
    special = jax.jit(function, static_argnames=static_argnames, compiler_options=dict([option]))

    @functools.wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> T:
        is_special = applies(*arguments, **named) and _exists(option)
        return (special if is_special else plain)(*arguments, **named)

    return call


def jit_with_wide_vectors(function: Callable[P, T], static_argnames: tuple[str, ...] = ()) -> Callable[P, T]:
    """XLA leaves AVX-512 off, and on some processors it makes the solve of a batch 1.5 times as fast."""
    return _jit_with(_WIDE_VECTORS, lambda *_, **__: not is_transformed(), function, static_argnames)


def jit_unoptimised_if(is_cheap: Callable[..., bool]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A call that `is_cheap` on a CPU gains nothing from LLVM's optimisation, which is a third of the compile time."""

    def applies(*arguments: object) -> bool:
        runs_now = not (is_traced(arguments) or is_inside_a_jit())  # as the value does beside a gradient
        return runs_now and is_on_a_cpu() and is_cheap(*arguments)

    return lambda function: _jit_with(_NOT_OPTIMISED, applies, function)


def jit_unoptimised(function: Callable[P, T]) -> Callable[P, T]:
    """For one that is always cheap to run."""
    return jit_unoptimised_if(lambda *_: True)(function)


def with_separate_derivative(function: Callable[..., T]) -> Callable[..., T]:
    """For a compiled function whose value is quick to compute again.

    A derivative then takes the value from the program that exists, and compiles only the slopes that it uses.
    """

    @jax.jit
    @jax.checkpoint
    def tangent(varied: Arguments, constants: Arguments, changes: Arguments) -> T:
        return jax.jvp(lambda varied: function(*eqx.combine(varied, constants)), (varied,), (changes,))[1]

    def rule(arguments: Arguments, changes: Arguments) -> tuple[T, T]:
        is_varied = jax.tree.map(lambda change: not isinstance(change, SymbolicZero), changes)
        return separate(*arguments), tangent(*eqx.partition(arguments, is_varied), eqx.filter(changes, is_varied))

    separate = jax.custom_jvp(function)
    separate.defjvp(rule, symbolic_zeros=True)
    return lambda *arguments: (separate if is_traced(arguments) else function)(*arguments)


def without_derivatives(tree: T) -> T:
    """`stop_gradient`, which leaves known values alone, so that a program that was compiled for them serves again."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
