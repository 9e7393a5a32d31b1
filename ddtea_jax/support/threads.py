"""Work on all cores of a CPU. XLA runs small kernels on one, but lets go of Python's lock while it does."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
Item = TypeVar("Item")
Result = TypeVar("Result")

_SETTINGS = jax.enable_x64, jax.default_device, jax.debug_nans, jax.debug_infs, jax.log_compiles


def core_count() -> int:
    """Of those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(core_count(), thread_name_prefix="ddtea")


def _as_the_caller(function: Callable[P, Result]) -> Callable[P, Result]:
    """For another thread, which JAX would give its default settings."""
    values = [setting.value for setting in _SETTINGS]
    has_no_jit = jax.config.jax_disable_jit  # type: ignore[attr-defined]

    def work(*arguments: P.args, **named: P.kwargs) -> Result:
        with contextlib.ExitStack() as stack, jax.disable_jit(has_no_jit):
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return jax.block_until_ready(function(*arguments, **named))

    return work


def on_all_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The function of each item. It must not call this again."""
    return list(_pool().map(_as_the_caller(function), items))


@contextlib.contextmanager
def meanwhile(work: Callable[[], Result]) -> Iterator[Future[Result]]:
    """Does the work on another core while the block runs, and waits for it at the end."""
    with ThreadPoolExecutor(1, thread_name_prefix="ddtea") as thread:
        done = thread.submit(_as_the_caller(work))
        yield done
        done.result()
