"""Options of XLA's CPU compiler. Only an outermost `jit` takes any, so a call under a transformation has none."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .errors import is_traced

Result = TypeVar("Result")
Options = tuple[tuple[str, object], ...]

# For code of many small operations, whose first call is nearly all compilation. XLA's older emitters shorten that by
# a third. JAX 0.12 has dropped them, and its own are about as quick.
QUICK: Options = ("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 1)
WIDE_VECTORS: Options = (("xla_cpu_prefer_vector_width", 512),)


@functools.cache
def known(options: Options) -> Options:
    """Those of the options that this XLA has. Its versions differ in them."""

    def is_known(name: str, value: object) -> bool:
        try:
            jax.jit(lambda x: x, compiler_options={name: value}).lower(np.float32(0)).compile()
        except (ValueError, RuntimeError):
            return False
        return True

    return tuple(option for option in options if is_known(*option))


def is_plain_call(arguments: PyTree) -> bool:
    inside_a_jit = is_traced(jnp.negative(np.float32(1)))  # where even a constant is traced
    return not (inside_a_jit or is_traced(arguments))


def jit_with(
    options: Options, static_argnames: tuple[str, ...] = ()
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit`, with the options where a call can take them."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        @functools.cache
        def variant(chosen: Options) -> Callable[..., Result]:
            return jax.jit(function, static_argnames=static_argnames, compiler_options=dict(chosen) or None)

        @functools.wraps(function)
        def call(*arguments: PyTree, **named: PyTree) -> Result:
            takes_options = is_plain_call((arguments, named)) and jax.default_backend() == "cpu"
            return variant(known(options) if takes_options else ())(*arguments, **named)

        return call

    return decorate


quick_jit = jit_with(QUICK)
