"""The compiled part of `predict`: it chooses the coordinates and the steps, for each member of a batch."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..drives.drive import Drive, functions_in, has_in_plane_field
from ..drives.waveforms import Function
from ..support.batching import batch_shape, map_batch
from ..support.errors import is_traced
from ..thiele.coefficients import is_symmetric
from ..thiele.equation import TIME_UNIT
from ..thiele.oscillator import Oscillator
from . import adaptive, fixed
from .cartesian import Cartesian
from .motion import LogPolar, Motion, Planar, Polar
from .outcome import Solution, outcome


class Case(NamedTuple):
    """All that may differ between the members of a batch."""

    oscillator: Oscillator
    drive: Drive
    s0: Array
    phi0: Array
    temperature: Any

    def motion(self, t0: Array, fixed_steps: bool) -> Motion:
        parts = self.oscillator.equation, self.drive, self.s0, self.phi0, t0
        if self.oscillator.model.maps is not None:
            return Cartesian(*parts, self.temperature)
        if self.temperature is not None or has_in_plane_field(self.drive) or not is_symmetric(self.oscillator.model):
            return Planar(*parts, self.temperature)
        return Polar(*parts) if fixed_steps else LogPolar(*parts)


class Steps(NamedTuple):
    """With a `step`, in s, the steps are fixed; with a `key` there is noise."""

    tolerance: Any
    step: Any
    key: Array | None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    method: Any  # a diffrax solver, or None
    max_steps: int  # in all, or for fixed steps between two outputs when they are differentiated
    devices: tuple[Any, ...]
    one_kernel: bool = False


def _time_scales(cases: Case, times: Array, fixed_steps: bool) -> tuple[Array, Array]:
    """The shortest period to resolve in the whole batch, and that of the drive alone, in `TIME_UNIT`."""

    def one(case: Case) -> tuple[Array, Array]:
        motion = case.motion(times[0] / TIME_UNIT, fixed_steps)
        scale = motion.drive_scale(times[-1] / TIME_UNIT, fixed_steps)
        return motion.time_scale(scale), scale

    return jax.tree.map(jnp.nanmin, map_batch(one, jax.lax.stop_gradient(cases)))


def _solve(cases: Case, times: Array, steps: Steps, plan: Plan) -> tuple[dict[str, Array], Array, Array]:
    """The trajectories, the largest field that each met, and the drive's shortest period in s."""
    cases = cases._replace(drive=with_closures_as_arguments(cases.drive))
    shape, scaled, fixed_steps = batch_shape(cases), times / TIME_UNIT, steps.step is not None
    scale, drive_scale = _time_scales(cases, times, fixed_steps)

    def one(member: tuple[Case, Array]) -> tuple[dict[str, Array], Array]:
        case, number = member
        motion = case.motion(scaled[0], fixed_steps)
        own = steps._replace(key=None if steps.key is None else jax.random.fold_in(steps.key, number))
        return outcome(
            case.oscillator, motion, differentiable(functools.partial(_run, plan))(motion, scaled, scale, own)
        )

    # Enough members at a time to fill the processor, and few enough for its cache or memory.
    budget = 2**19 if plan.devices[0].platform == "cpu" else 2**26
    chunk = max(budget // max(len(times), 32 if fixed_steps else 512), 64)
    numbers = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    paths, fields = map_batch(one, (cases, numbers), chunk=chunk, devices=plan.devices)
    return paths, fields, drive_scale * TIME_UNIT


solve = jax.jit(_solve)
# XLA's CPU runtime launches each scalar operation on its own, unless a call is marked as one kernel. Its own pass that
# marks small loops must then be off, because marks cannot nest; and only an outermost `jit` takes that option.
solve_in_one_kernel = jax.jit(_solve, compiler_options={"xla_disable_hlo_passes": "small-while-loop-hoisting"})


def fits_one_kernel(cases: Case) -> bool:
    """A kernel cannot hold the operations of a batch or of any function. The mark is tested with JAX 0.10 only."""
    if jax.__version_info__[:2] != (0, 10) or functions_in(cases.drive) or batch_shape(cases):
        return False
    return not is_traced(jnp.negative(np.float32(1)))  # as even a constant is, inside a `jit`


def _run(plan: Plan, motion: Motion, times: Array, scale: Array, steps: Steps, *, bounded: bool) -> Solution:
    if steps.step is not None:
        step = jnp.minimum(steps.step / TIME_UNIT, scale / fixed.STEPS_PER_PERIOD)
        return fixed.integrate(motion, times, step, steps.key, plan.method, plan.max_steps if bounded else None)
    run = functools.partial(adaptive.integrate, method=plan.method, max_steps=plan.max_steps, bounded=bounded)
    return (_as_one_kernel(run) if plan.one_kernel else run)(motion, times, scale, steps.tolerance)


def _as_one_kernel(function: Callable[..., Solution]) -> Callable[..., Solution]:
    """The arguments go in as one array, because XLA aborts if one of a kernel's is a constant."""
    from jax.experimental.scheduling_groups import xla_metadata_call

    def marked(*arguments: Any) -> Solution:
        flat, unravel = ravel_pytree(arguments)
        call = xla_metadata_call(lambda flat: function(*unravel(flat)), xla_cpu_small_call="true", inlineable="false")
        return call(jax.lax.optimization_barrier(flat))

    return marked


def differentiable(run: Callable[..., Solution]) -> Callable[..., Solution]:
    """`run` with a plain loop, whose place a `bounded` one takes under any kind of differentiation."""
    solver = jax.custom_jvp(lambda *arguments: run(*arguments, bounded=False))
    solver.defjvp(lambda primals, tangents: jax.jvp(functools.partial(run, bounded=True), primals, tangents))
    return solver


def with_closures_as_arguments(drive: Drive) -> Drive:
    """A custom derivative sees only its arguments, and a user's function may hold what is being differentiated."""

    def opened(part: Any) -> Any:
        if not isinstance(part, Function):
            return part
        function, held = jax.closure_convert(lambda t: part._at(t), jnp.zeros(()))
        return Function(function, tuple(held), breaks=part.breaks, resolution=part.resolution)

    return jax.tree.map(opened, drive, is_leaf=lambda part: isinstance(part, Function))
