"""A network as one system: the motions of its dots, with one more force."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..drives.drive import knots_in
from ..dynamics.motion import Forcing, Motion
from ..dynamics.result import Labels
from ..dynamics.solve import Problem, motion_of
from ..dynamics.system import OdeState, Output, Path, Solution, Span, System, TimeScales, Variables
from ..support.arrays import Scalar
from ..support.bounds import largest, smallest
from ..support.constants import TIME_UNIT
from ..support.numerics import rk4, tree_where
from ..support.small import Vector, inner
from ..textures.symmetry import Planar
from ..thiele.equation import Equation
from ..thiele.status import Status
from .network import Network

Tree = TypeVar("Tree")

_FEW = 8  # dots, whose stray fields cost less than a trial step
_NODES = 5  # past stray fields, through which they are interpolated
_LONG_AGO = 1024  # the time between the nodes that stand for the past before the start
_DOTS_AT_ONCE = 4096  # times outputs, whose forcing is found together


class Coupler(eqx.Module):
    """A network, and how many of the load's past voltages its delay must remember."""

    network: Network
    memory: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.network.size

    @property
    def labels(self) -> Labels:
        return self.network.oscillators.labels

    def split(self, tree: Tree) -> list[Tree]:
        """From all the dots along the first axis, to each batch of like ones."""
        places = self.network.oscillators.places
        if len(places) == 1:
            return [tree]
        return [jax.tree.map(lambda x, dots=dots: jnp.take(x, dots, 0), tree) for dots in places]

    def joined(self, parts: Sequence[Tree]) -> Tree:
        if len(parts) == 1:
            return parts[0]
        order = jnp.argsort(jnp.concatenate(self.network.oscillators.places))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[order], *parts)

    def system(self, problem: Problem, t0: Array, seeds: Array | None) -> "Coupled":
        def of_one_dot(equation: Equation, problem: Problem, seed: Array | None) -> Motion:
            return motion_of(problem, equation, Planar(), t0, seed, coupled=True, fixed_steps=True)

        batches = zip(self.network.oscillators.equations, self.split(problem), self.split(seeds), strict=True)
        return Coupled(tuple(jax.vmap(of_one_dot)(*batch) for batch in batches), self, t0)


class _Past(NamedTuple):
    """Values at some increasing times."""

    times: Array
    values: Array

    def followed_by(self, t: Array, value: Array) -> "_Past":
        return _Past(jnp.append(self.times[1:], t), jnp.concatenate([self.values[1:], value[None]]))

    def at(self, t: Array) -> Array:
        """By the polynomial through all of them."""
        x, nodes = self.times, range(len(self.times))
        weights = [math.prod((t - x[k]) / (x[i] - x[k]) for k in nodes if k != i) for i in nodes]
        return jnp.asarray(inner(weights, list(self.values)))

    def near(self, t: Array) -> Array:
        """By the cubic through the four nearest. It is NaN before the first, which the memory has lost."""
        first = jnp.clip(jnp.searchsorted(self.times, t) - 2, 0, len(self.times) - 4)
        nearest = _Past(*(jax.lax.dynamic_slice_in_dim(part, first, 4) for part in self))
        return jnp.where(t >= self.times[0], nearest.at(t), jnp.nan)


class _Memory(NamedTuple):
    dots: tuple[Array | None, ...]
    volts: _Past  # the load's, for a delay
    stray: _Past | None = None  # the stray fields' forces, if they are interpolated


class Coupled(System):
    """Each of `batches` has its dots along the first axis of every leaf, and y has an entry for each batch."""

    batches: tuple[Motion, ...]
    coupler: Coupler
    t0: Array

    def each(self, method: Callable[..., Tree], *arguments: Sequence[object]) -> tuple[Tree, ...]:
        return tuple(jax.vmap(method)(*batch) for batch in zip(self.batches, *arguments, strict=True))

    def over_dots(self, method: Callable[..., Tree], *arguments: Sequence[object]) -> Tree:
        return self.coupler.joined(self.each(method, *arguments))

    @property
    def delay(self) -> float:
        circuit = self.coupler.network.circuit
        return circuit.delay / TIME_UNIT if circuit else 0.0

    def start(self) -> OdeState:
        _, y, memories = zip(*self.each(lambda dot: dot.start()), strict=True)
        past = self.t0 - jnp.arange(self.coupler.memory, dtype=float)[::-1] * self.delay / 2
        state = OdeState(self.t0, y, _Memory(memories, _Past(past, 0 * past)))
        if not self.interpolates:
            return state
        # Nodes in the far past hardly count, so the first steps interpolate at a lower order.
        times = self.t0 - _LONG_AGO * jnp.arange(_NODES, dtype=float)[::-1]
        stray = _Past(times, jnp.stack([self._exact_stray(state, (self.t0, self.t0 + 1))] * _NODES))
        return state._replace(memory=state.memory._replace(stray=stray))

    @property
    def interpolates(self) -> bool:
        """Whether the stray fields are worth evaluating only once a step, and are smooth enough for it."""
        dipolar = self.coupler.network.dipolar
        return (
            dipolar is not None and self.coupler.size > _FEW and not (dipolar.wires and knots_in(self.batches[0].drive))
        )

    def _exact_stray(self, state: OdeState, span: Span) -> Array:
        forcing, _ = self.forcing(state._replace(memory=state.memory._replace(stray=None)), span)
        return jnp.stack(self.coupler.joined([tuple(batch.force) for batch in forcing]))

    def before_step(self, state: OdeState, span: Span) -> OdeState:
        """Adams's predictor: a trial step under extrapolated stray fields finds them at the step's end."""
        if (past := state.memory.stray) is None:
            return state
        t0, t1 = span
        older = jax.tree.map(lambda values: jnp.roll(values, 1, axis=0), past)
        y = rk4(self.stages(state, span), state.y, t1 - t0, unrolled=False)
        spacing = past.times[-1] - past.times[-2]
        # After a much shorter step the new node takes the last one's place, so that no two lie close together.
        crowded = (3 * (t1 - past.times[-1]) < spacing) & (spacing < _LONG_AGO / 2)
        stray = tree_where(crowded, older, past).followed_by(t1, self._exact_stray(OdeState(t1, y, state.memory), span))
        return state._replace(memory=state.memory._replace(stray=stray))

    def recorded(self, state: OdeState) -> Output:
        newest = jax.tree.map(lambda values: values[-1:], state.memory.stray)
        return Output(state.y, state.memory._replace(stray=newest))

    def _electrical(self, state: OdeState, forcing: Sequence[Forcing], q: Sequence[Vector]) -> tuple[Array, Array]:
        """The circuit's part of each J, and the load's voltage."""
        circuit, junctions = self.coupler.network.circuit, self.coupler.network.oscillators.junctions
        assert circuit is not None

        def magnetizations(dot: Motion, forcing: Forcing, q: Vector) -> tuple[Vector, Vector, Scalar]:
            equation = dot.equation
            return (
                equation.readout(q, forcing.inputs),
                equation.readout(equation.basis.rest, {}),
                forcing.inputs["J"],
            )

        now, at_rest, j = self.over_dots(magnetizations, forcing, q)
        ohms = junctions.ohms(now)
        source = j * junctions.amperes * (ohms - junctions.ohms(at_rest))
        echo = state.memory.volts.near(state.t - self.delay) if self.delay else 0.0
        extra, volts = circuit.solve(jnp.asarray(source), ohms, echo)
        return extra / junctions.amperes, volts

    def _stray(self, forcing: Sequence[Forcing], q: Sequence[Vector]) -> Vector:
        dipolar = self.coupler.network.dipolar
        assert dipolar is not None
        inputs = self.each(lambda dot, forcing: dot.equation.basis.total_inputs(forcing.inputs), forcing)
        names = ("J", "Bx", "By") if any({"Bx", "By"} & u.keys() for u in inputs) else ("J",)
        j, *field = self.coupler.joined([[jnp.asarray(u.get(name, 0 * u["J"])) for name in names] for u in inputs])
        x, y = self.coupler.joined([(jnp.asarray(batch[0]), jnp.asarray(batch[1])) for batch in q])
        return dipolar.forces(x, y, field, j)

    def forcing(self, state: OdeState, span: Span | None = None) -> tuple[Sequence[Forcing], Array | None]:
        """On each batch, with what the others add; and the load's voltage."""
        network, volts = self.coupler.network, None
        forcing: Sequence[Forcing] = self.each(lambda dot: dot.forcing(state.t, span))
        q = self.each(lambda dot, y: dot.coordinates(state.t, y), state.y)
        if network.circuit:
            extra, volts = self._electrical(state, forcing, q)
            pairs = zip(forcing, self.coupler.split(extra), strict=True)
            forcing = [batch._replace(inputs={**batch.inputs, "J": batch.inputs["J"] + more}) for batch, more in pairs]
        if network.dipolar:
            stray = self._stray(forcing, q) if state.memory.stray is None else state.memory.stray.at(state.t)
            forces = self.coupler.split(tuple(stray))
            forcing = [batch._replace(force=force) for batch, force in zip(forcing, forces, strict=True)]
        return forcing, volts

    def slope(self, state: OdeState, span: Span) -> Variables:
        forcing, _ = self.forcing(state, span)
        return self.each(lambda dot, forcing, y: dot.derivative(forcing, y), forcing, state.y)

    def _by_each(self, state: OdeState, change: Callable[..., OdeState], *arguments: Sequence[object]) -> OdeState:
        """Apply to each dot's part of the state."""

        def of_one_dot(dot: Motion, y: Variables, memory: Array | None, *more: object) -> Output:
            return dot.recorded(change(dot, OdeState(state.t, y, memory), *more))

        y, memories = zip(*self.each(of_one_dot, state.y, state.memory.dots, *arguments), strict=True)
        return OdeState(state.t, y, state.memory._replace(dots=memories))

    def after_step(self, before: OdeState, t: Array, y: Variables) -> OdeState:
        state = self._by_each(before, lambda dot, before, y: dot.after_step(before, t, y), y)._replace(t=t)
        if not self.delay:
            return state
        _, volts = self.forcing(state)
        return state._replace(memory=state.memory._replace(volts=state.memory.volts.followed_by(t, volts)))

    def kicked(self, state: OdeState, dt: Array, count: Array) -> OdeState:
        return self._by_each(state, lambda dot, state: dot.kicked(state, dt, count))

    def squared_distance(self, y: Variables) -> Array:
        return largest(self.over_dots(lambda dot, y: dot.squared_distance(y), y))

    def next_break(self, state: OdeState) -> Array | None:
        breaks = self.over_dots(lambda dot: dot.next_break(OdeState(state.t, ())))
        return None if breaks is None else smallest(breaks)

    def time_scales(self, end: Array, fixed_steps: bool) -> TimeScales:
        """A neighbour that turns the other way acts at twice the frequency of the gyration."""
        scales = self.over_dots(lambda dot: dot.time_scales(end, fixed_steps))
        drive_period = scales.drive.min()
        fastest = self.over_dots(lambda dot: dot.equation.free_rates.omega).max() / math.pi
        return TimeScales(jnp.minimum(scales.shortest.min(), 1 / (fastest + 1 / drive_period)), drive_period)

    def path(self, times: Array, solution: Solution) -> Path:
        outputs, last, out_of_steps = solution
        at_once = max(_DOTS_AT_ONCE // self.coupler.size, 1)
        forcing, volts = jax.lax.map(self.forcing, OdeState(times, *outputs), batch_size=at_once)
        last_forcing, _ = self.forcing(last)
        distance = self.squared_distance(last.y)
        stopped = jnp.where(jnp.isnan(distance), Status.NOT_FINITE.value, Status.STOPPED.value)
        stopped = jnp.where(distance <= 1, Status.OK.value, stopped)

        def of_one_dot(dot: Motion, forcing: Forcing, last_forcing: Forcing, outputs: Output, end: Output) -> Path:
            solution = Solution(outputs, OdeState(last.t, *end), out_of_steps)
            return dot.path_under(forcing, last_forcing, solution, stopped)._replace(further=())

        by_batch = [Output(*batch) for batch in zip(outputs.y, outputs.memory.dots, strict=True)]
        ends = [Output(*batch) for batch in zip(last.y, last.memory.dots, strict=True)]
        forcing, by_batch = jax.tree.map(jnp.transpose, (forcing, by_batch))  # the dots first, and then the times
        paths = self.over_dots(of_one_dot, forcing, last_forcing, by_batch, ends)
        if volts is None or paths.position is None:
            return paths
        return paths._replace(voltage=volts + 0 * paths.position.s.sum(axis=0))  # NaN once any dot's path is
