"""AVX-512 for the solves of batches. XLA leaves it off, and on some processors it makes them 1.5 times as fast."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from .platforms import is_transformed

P = ParamSpec("P")
T = TypeVar("T")

_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


@functools.cache
def _has_the_option() -> bool:
    """XLA's options come and go between its versions."""
    try:
        jax.jit(lambda x: x, compiler_options=_WIDE_VECTORS).lower(np.float32(0)).compile()
    except (ValueError, RuntimeError):
        return False
    return True


def jit_with_wide_vectors(function: Callable[P, T], static_argnames: tuple[str, ...] = ()) -> Callable[P, T]:
    """`jax.jit`. Only an outermost one takes compiler options, so a call under a transformation has none."""
    nested = jax.jit(function, static_argnames=static_argnames)
    outermost = jax.jit(function, static_argnames=static_argnames, compiler_options=_WIDE_VECTORS)

    @functools.wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> T:
        is_outermost = not is_transformed((arguments, named))
        return (outermost if is_outermost and _has_the_option() else nested)(*arguments, **named)

    return call
