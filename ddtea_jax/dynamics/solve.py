"""The compiled part of every prediction: one dot, a batch or a network, with noise or without."""

import dataclasses
import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..drives.drive import Drive, waveforms_of
from ..drives.inputs import INPUTS
from ..drives.waveforms import Function, Waveform
from ..support.arrays import Floats
from ..support.batching import Split, batch_shape, map_numbered, map_over_all_but_last
from ..support.bounds import at_most
from ..support.compilation import jit_with_wide_vectors
from ..support.constants import TIME_UNIT
from ..support.small import Vector
from ..textures.symmetry import Symmetry
from ..textures.texture import symmetry_of
from ..thiele.equation import Equation
from ..thiele.equilibrium import equilibrium_or_rest
from ..thiele.model import Model, equation_of
from . import adaptive, fixed
from .charts import chart_for
from .loops import Loop, differentiable
from .motion import Bath, Motion
from .options import Options
from .result import Labels, Result
from .reversing import Reversals, Reversing
from .start import Start
from .system import Solution, System, TimeScales


class Problem(NamedTuple):
    """The arguments that may differ between the members of a batch. In a network its last axis is the dots.

    Attributes:
        model: a `prepared` one, or None in a network, which holds its dots' equations.
        start: None for the equilibrium under the first fields.
    """

    model: Model | None
    drive: Drive
    start: Start | None
    temperature: Floats | None
    reversals: Reversals | None = None

    @property
    def has_orbits(self) -> bool:
        return self.model is None or self.model.expansion.has_orbits


class Coupling(Protocol):
    """What makes one system of several dots."""

    @property
    def size(self) -> int: ...

    @property
    def labels(self) -> Labels: ...

    def system(self, problem: Problem, t0: Array, seeds: Array | None) -> System: ...


def motion_of(
    problem: Problem,
    equation: Equation,
    symmetry: Symmetry,
    t0: Array,
    seed: Array | None,
    *,
    coupled: bool,
    fixed_steps: bool,
) -> Motion:
    """One dot's equation with its drive and its start, in the chart that suits them."""
    drive, reversals = problem.drive, problem.reversals
    equation = equation.ready_for(waveforms_of(drive))
    bath = None if problem.temperature is None or seed is None else Bath(problem.temperature, seed)
    chart = chart_for(symmetry, equation, drive, disturbed=coupled or bath is not None, fixed_steps=fixed_steps)
    given, phi0 = problem.start or chart.start_from(_equilibrium_at_first(equation, drive, t0))
    origin = tuple(jnp.asarray(part, float) for part in (*given, *equation.basis.rest[len(given) :]))
    arguments = equation, drive, origin, jnp.asarray(phi0, float), t0, bath
    if reversals:
        other = equation_of(reversals.other).ready_for(waveforms_of(drive))
        return Reversing(*arguments, other=other, there=reversals.there, back=reversals.back)
    return chart(*arguments)


def _equilibrium_at_first(equation: Equation, drive: Drive, t0: Array) -> Vector:
    """Under the first fields, with no current."""
    fields = {name: waveform for name, waveform in waveforms_of(drive).items() if not INPUTS[name].is_current}
    u = equation.inputs(fields, t0 * TIME_UNIT)
    return equation.measured(list(equilibrium_or_rest(equation, u)), u)


@jit_with_wide_vectors
def solve(problems: Problem, network: Coupling | None, seconds: Floats, options: Options, split: Split) -> Result:
    """Integrate each member of the batch. All take steps that resolve the fastest one."""
    problems = problems._replace(drive=_with_closures_as_arguments(problems.drive))
    times = jnp.asarray(seconds) / TIME_UNIT
    fixed_steps = options.step is not None
    for_each = map_numbered if network is None else map_over_all_but_last

    def system_of(problem: Problem, number: Array) -> System:
        if network is not None:
            return network.system(problem, times[0], _seeds(options, number, (network.size,)))
        assert problem.model is not None
        equation, symmetry = equation_of(problem.model), symmetry_of(problem.model.texture)
        seed = _seeds(options, number, ())
        return motion_of(problem, equation, symmetry, times[0], seed, coupled=False, fixed_steps=fixed_steps)

    def labels_of(problem: Problem) -> Labels:
        if network is not None:
            return network.labels
        assert problem.model is not None
        return Labels.of(problem.model)

    def time_scales_of(problem: Problem, number: Array) -> TimeScales:
        return system_of(problem, number).time_scales(times[-1], fixed_steps)

    scales = for_each(time_scales_of, jax.lax.stop_gradient(problems))
    shortest, drive_period = jax.lax.stop_gradient(jax.tree.map(jnp.nanmin, scales))
    integrate = differentiable(_integrate, options.adjoint, math.prod(batch_shape(problems)), options.passes)
    without_key = dataclasses.replace(options, key=None)

    def result_of(problem: Problem, number: Array) -> Result:
        system = system_of(problem, number)
        solution = integrate((system, times, shortest, without_key))
        return Result.of(system.path(times, solution), labels_of(problem))

    results = for_each(result_of, problems, split)
    return results._replace(drive_period=drive_period * TIME_UNIT)


def _integrate(loop: Loop, arguments: tuple[System, Array, Array, Options]) -> Solution:
    system, times, period, options = arguments
    if options.step is None:
        longest = period / adaptive.STEPS_PER_PERIOD
        tolerance = jnp.asarray(options.tolerance)
        return adaptive.integrate(system, times, longest, tolerance, options.method, loop, options.max_steps)
    longest = at_most(options.step / TIME_UNIT, period / fixed.STEPS_PER_PERIOD)
    return fixed.integrate(system, times, longest, options.method, loop, options.max_steps)


def _seeds(options: Options, member: Array, dots: tuple[int, ...]) -> Array | None:
    if options.key is None:
        return None
    return jax.random.bits(jax.random.fold_in(options.key, member), (*dots, 3), "uint32")


def _with_closures_as_arguments(drive: Drive) -> Drive:
    """A custom derivative sees only its arguments, and a user's function may hold what is being differentiated."""

    def converted(part: Waveform) -> Waveform:
        if not isinstance(part, Function):
            return part
        function, closure = jax.closure_convert(lambda t: part._at(t), jnp.zeros(()))
        return Function(function, tuple(closure), breaks=part.breaks, resolution=part.resolution)

    return jax.tree.map(converted, drive, is_leaf=lambda part: isinstance(part, Function))
