"""The compiled part of every prediction: one dot, a batch or a network, with noise or without."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from ..drives.drive import Drive, waveforms_of
from ..drives.inputs import INPUTS
from ..drives.waveforms import Function, Waveform
from ..support.batching import Numbers, batch_shape, map_batch, map_over_all_but_last
from ..support.bounds import at_most
from ..support.constants import TIME_UNIT
from ..thiele.equation import Equation
from ..thiele.equilibrium import equilibrium_or_rest
from ..thiele.oscillator import Oscillator
from . import adaptive, fixed
from .charts import chart_for
from .kernel import as_one_kernel
from .loops import Loop, differentiable
from .motion import Bath, Motion
from .piecewise import Beyond, Piecewise
from .start import Start, start_at
from .system import System

if TYPE_CHECKING:
    import diffrax


class Case(NamedTuple):
    """All that may differ between the members of a batch. In a network its last axis is the dots.

    Attributes:
        start: None for the equilibrium under the first fields.
    """

    oscillator: Oscillator | None
    drive: Drive
    start: Start | None
    temperature: Numbers | None
    beyond: Beyond | None = None

    @property
    def gyrates(self) -> bool:
        """A network's dots all do."""
        return self.oscillator is None or self.oscillator.texture.gyrates

    def motion(self, equation: Equation, t0: Array, seed: Array | None, *, coupled: bool, fixed_steps: bool) -> Motion:
        bath = None if self.temperature is None or seed is None else Bath(self.temperature, seed)
        chart: Callable[..., Motion]
        if self.beyond:
            chart = functools.partial(Piecewise, other=self.beyond.other.equation(), endings=self.beyond.endings)
        else:
            chart = chart_for(equation, self.drive, disturbed=coupled or bath is not None, fixed_steps=fixed_steps)
        given, phi0 = self.start or _at_rest(equation, self.drive, t0)
        origin = tuple(jnp.asarray(part, float) for part in (*given, *equation.basis.rest[len(given) :]))
        return chart(equation, self.drive, origin, jnp.asarray(phi0, float), t0, bath)


def _at_rest(equation: Equation, drive: Drive, t0: Array) -> Start:
    """Under the first fields, with no current."""
    fields = {name: own for name, own in waveforms_of(drive).items() if not INPUTS[name].is_current}
    u = equation.inputs(fields, t0 * TIME_UNIT)
    q = equation.measured(list(equilibrium_or_rest(equation, u)), u)
    return start_at(q, polar=False) if equation.gyrates else Start(tuple(q), 0.0)


class Coupling(Protocol):
    """What makes one system of several dots."""

    @property
    def size(self) -> int: ...

    def system(self, case: Case, t0: Array, seeds: Array | None) -> System: ...


class Steps(NamedTuple):
    """With a `step`, in s, the steps are fixed; with a `key` there is noise."""

    tolerance: ArrayLike | None
    step: ArrayLike | None
    key: PRNGKeyArray | None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    method: "diffrax.AbstractSolver | None"
    max_steps: int  # in all, or for fixed steps between two outputs when they are differentiated
    adjoint: str
    devices: tuple[jax.Device, ...]
    devices_chosen: bool = False  # by the caller
    passes: int = 1  # steps that a loop takes at once
    one_kernel: bool = False


def solve(cases: Case, network: Coupling | None, times: Array, steps: Steps, plan: Plan) -> dict[str, PyTree]:
    """The fields of the trajectories, and the drive's shortest "period" in s."""
    cases, times = cases._replace(drive=_with_closures_as_arguments(cases.drive)), times / TIME_UNIT
    fixed_steps, shape = steps.step is not None, batch_shape(cases)
    each = _map_with_numbers if network is None else map_over_all_but_last

    def system_of(case: Case, number: Array) -> System:
        dots = () if network is None else (network.size,)
        seeds = (
            None if steps.key is None else jax.random.bits(jax.random.fold_in(steps.key, number), (*dots, 3), "uint32")
        )
        if network is not None:
            return network.system(case, times[0], seeds)
        assert case.oscillator is not None
        return case.motion(case.oscillator.equation(), times[0], seeds, coupled=False, fixed_steps=fixed_steps)

    scales = each(lambda *member: system_of(*member).time_scales(times[-1], fixed_steps), jax.lax.stop_gradient(cases))
    scale, period = jax.lax.stop_gradient(jax.tree.map(jnp.nanmin, scales))
    run = differentiable(functools.partial(_run, plan), plan.adjoint, math.prod(shape), plan.passes)
    run = as_one_kernel(functools.partial(_run, plan, Loop())) if plan.one_kernel else run

    def one(case: Case, number: Array) -> dict[str, PyTree]:
        system = system_of(case, number)
        solution = run((system, times, scale, steps._replace(key=None)))
        found = system.outcome(solution._replace(states=solution.states._replace(t=times)))
        return found if case.oscillator is None else labelled(found, case.oscillator)

    # Enough members at a time to fill the processor, and few enough for its cache or memory.
    budget = 2**19 if plan.devices[0].platform == "cpu" else 2**26
    chunk = max(budget // max(len(times), 32 if fixed_steps else 512), 64)
    chunk = chunk if network is None else max(chunk // 8 // network.size, 1)
    return each(one, cases, chunk=chunk, devices=plan.devices) | {"period": period * TIME_UNIT}


def labelled(found: dict[str, PyTree], oscillator: Oscillator) -> dict[str, PyTree]:
    """With the dot's size and signs, and with the further coordinates by name and in SI units."""
    device, further = oscillator.device, found["further"]
    coordinates = oscillator.coordinates[len(oscillator.coordinates) - len(further) :]
    named = {one.name: values * one.scale(device) for one, values in zip(coordinates, further, strict=True)}
    return {**found, **oscillator.signs, "radius": jnp.asarray(device.radius, float), "further": named}


def _map_with_numbers(function: Callable[[Case, Array], PyTree], cases: Case, **options: Any) -> PyTree:
    numbers = jnp.arange(math.prod(batch_shape(cases)), dtype=jnp.uint32).reshape(batch_shape(cases))
    return map_batch(lambda member: function(*member), (cases, numbers), **options)


def _run(plan: Plan, loop: Loop, arguments: tuple[System, Array, Array, Steps]) -> PyTree:
    system, times, scale, (tolerance, step, _) = arguments
    if step is None:
        longest = scale / adaptive.STEPS_PER_PERIOD
        return adaptive.integrate(system, times, longest, jnp.asarray(tolerance), plan.method, loop, plan.max_steps)
    longest = at_most(step / TIME_UNIT, scale / fixed.STEPS_PER_PERIOD)
    return fixed.integrate(system, times, longest, plan.method, loop, plan.max_steps)


def _with_closures_as_arguments(drive: Drive) -> Drive:
    """A custom derivative sees only its arguments, and a user's function may hold what is being differentiated."""

    def opened(part: Waveform) -> Waveform:
        if not isinstance(part, Function):
            return part
        function, held = jax.closure_convert(lambda t: part._at(t), jnp.zeros(()))
        return Function(function, tuple(held), breaks=part.breaks, resolution=part.resolution)

    return jax.tree.map(opened, drive, is_leaf=lambda part: isinstance(part, Function))
