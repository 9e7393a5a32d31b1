"""A network as one system: the motions of its dots, with one more force."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..drives.drive import knots_in
from ..dynamics.motion import Forcing, Motion
from ..dynamics.solve import Case
from ..dynamics.system import OdeState, Solution, Span, System
from ..support.bounds import largest, smallest
from ..support.constants import TIME_UNIT
from ..support.numerics import rk4, tree_where
from ..support.small import Scalar, Vector, inner
from ..thiele.status import Status
from .network import Network

_FEW = 8  # dots, whose stray fields cost less than a trial step
_NODES, _LONG_AGO = 5, 1024


class Coupler(eqx.Module):
    """A network, and how many of the load's past voltages its delay must remember."""

    network: Network
    memory: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.network.size

    def split(self, tree: PyTree, axis: int = 0) -> list[PyTree]:
        """From all the dots along an axis, to each batch of like ones."""
        places = self.network.oscillators.places
        if len(places) == 1:
            return [tree]
        return [jax.tree.map(lambda x, own=own: jnp.take(x, own, axis), tree) for own in places]

    def joined(self, parts: Sequence[PyTree]) -> PyTree:
        if len(parts) == 1:
            return parts[0]
        order = jnp.argsort(jnp.concatenate(self.network.oscillators.places))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[order], *parts)

    def system(self, case: Case, t0: Array, seeds: Array | None) -> "Coupled":
        motion = jax.vmap(lambda equation, case, seed: case.motion(equation, t0, seed, coupled=True, fixed_steps=True))
        parts = zip(self.network.oscillators.equations, self.split((case, seeds)), strict=True)
        return Coupled(tuple(motion(equations, *own) for equations, own in parts), self, t0)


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
        return inner(weights, list(self.values))

    def near(self, t: Array) -> Array:
        """By the cubic through the four nearest. It is NaN before the first, which the memory has lost."""
        first = jnp.clip(jnp.searchsorted(self.times, t) - 2, 0, len(self.times) - 4)
        nearest = _Past(*(jax.lax.dynamic_slice_in_dim(part, first, 4) for part in self))
        return jnp.where(t >= self.times[0], nearest.at(t), jnp.nan)


class _Memory(NamedTuple):
    dots: tuple[PyTree, ...]
    volts: _Past  # the load's, for a delay
    stray: _Past | None = None  # the stray fields' forces, if they are interpolated


class Coupled(System):
    """Each of `batches` has its dots along the first axis of every leaf, and y has an entry for each batch."""

    batches: tuple[Motion, ...]
    coupler: Coupler
    t0: Array

    def each(self, method: Callable[..., PyTree], *arguments: Sequence[PyTree]) -> tuple[PyTree, ...]:
        return tuple(jax.vmap(method)(*own) for own in zip(self.batches, *arguments, strict=True))

    def over_dots(self, method: Callable[..., PyTree], *arguments: Sequence[PyTree]) -> PyTree:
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
        return jnp.stack(self.coupler.joined([tuple(own.force) for own in forcing]))

    def prepared(self, state: OdeState, span: Span) -> OdeState:
        """Adams's predictor: a trial step under extrapolated stray fields finds them at the step's end."""
        if (past := state.memory.stray) is None:
            return state
        (t0, t1), older = span, jax.tree.map(lambda own: jnp.roll(own, 1, axis=0), past)
        y = rk4(self.stages(state, span), state.y, t1 - t0, unrolled=False)
        spacing = past.times[-1] - past.times[-2]
        # After a much shorter step the new node takes the last one's place, so that no two lie close together.
        crowded = (3 * (t1 - past.times[-1]) < spacing) & (spacing < _LONG_AGO / 2)
        stray = tree_where(crowded, older, past).followed_by(t1, self._exact_stray(OdeState(t1, y, state.memory), span))
        return state._replace(memory=state.memory._replace(stray=stray))

    def recorded(self, state: OdeState) -> OdeState:
        newest = jax.tree.map(lambda own: own[-1:], state.memory.stray)
        return OdeState(None, state.y, state.memory._replace(stray=newest))

    def _electrical(self, state: OdeState, forcing: Sequence[Forcing], q: Sequence[Vector]) -> tuple[Array, Array]:
        """The circuit's part of each J, and the load's voltage."""
        circuit, junctions = self.coupler.network.circuit, self.coupler.network.oscillators.junctions
        assert circuit is not None

        def magnetizations(dot: Motion, forcing: Forcing, q: Vector) -> tuple[Vector, Vector, Array]:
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
        extra, volts = circuit.solve(source, ohms, echo)
        return extra / junctions.amperes, volts

    def _stray(self, forcing: Sequence[Forcing], q: Sequence[Vector]) -> Vector:
        dipolar = self.coupler.network.dipolar
        assert dipolar is not None
        total_inputs = self.each(lambda dot, own: dot.equation.basis.total_inputs(own.inputs), forcing)
        names = ("J", "Bx", "By") if any({"Bx", "By"} & own.keys() for own in total_inputs) else ("J",)
        j, *field = self.coupler.joined([[own.get(name, 0 * own["J"]) for name in names] for own in total_inputs])
        x, y = self.coupler.joined([tuple(own[:2]) for own in q])
        return dipolar.forces(x, y, field, j)

    def forcing(self, state: OdeState, span: Span | None = None) -> tuple[Sequence[Forcing], Scalar]:
        """On each batch, with what the others add; and the load's voltage."""
        network, volts = self.coupler.network, None
        forcing: Sequence[Forcing] = self.each(lambda dot: dot.forcing(state.t, span))
        q = self.each(lambda dot, y: dot.coordinates(state.t, y), state.y)
        if network.circuit:
            extra, volts = self._electrical(state, forcing, q)
            pairs = zip(forcing, self.coupler.split(extra), strict=True)
            forcing = [own._replace(inputs={**own.inputs, "J": own.inputs["J"] + more}) for own, more in pairs]
        if network.dipolar:
            stray = self._stray(forcing, q) if state.memory.stray is None else state.memory.stray.at(state.t)
            pairs = zip(forcing, self.coupler.split(tuple(stray)), strict=True)
            forcing = [own._replace(force=force) for own, force in pairs]
        return forcing, volts

    def slope(self, state: OdeState, span: Span) -> PyTree:
        return self.each(lambda dot, own, y: tuple(dot.derivative(own, y)), self.forcing(state, span)[0], state.y)

    def _by_each(self, state: OdeState, change: Callable[..., OdeState], *arguments: Sequence[PyTree]) -> OdeState:
        """Apply to each dot's own state."""

        def own(dot: Motion, y: Vector, memory: PyTree, *more: PyTree) -> tuple[Vector, PyTree]:
            return change(dot, OdeState(state.t, y, memory), *more)[1:]

        y, memories = zip(*self.each(own, state.y, state.memory.dots, *arguments), strict=True)
        return OdeState(state.t, y, state.memory._replace(dots=memories))

    def moved(self, before: OdeState, t: Array, y: PyTree) -> OdeState:
        state = self._by_each(before, lambda dot, own, y: dot.moved(own, t, y), y)._replace(t=t)
        if not self.delay:
            return state
        return state._replace(
            memory=state.memory._replace(volts=state.memory.volts.followed_by(t, self.forcing(state)[1]))
        )

    def kicked(self, state: OdeState, dt: Array, count: Array) -> OdeState:
        return self._by_each(state, lambda dot, own: dot.kicked(own, dt, count))

    def squared_distance(self, y: PyTree) -> Array:
        return largest(self.over_dots(lambda dot, y: dot.squared_distance(y), y))

    def next_break(self, state: OdeState) -> Array | None:
        breaks = self.over_dots(lambda dot: dot.next_break(OdeState(state.t, None, None)))
        return None if breaks is None else smallest(breaks)

    def time_scales(self, end: Array, fixed_steps: bool) -> tuple[Array, Array]:
        """A neighbour that turns the other way pushes at twice the frequency of the gyration."""
        scales, periods = self.over_dots(lambda dot: dot.time_scales(end, fixed_steps))
        fastest = self.over_dots(lambda dot: dot.equation.free_rates[1]).max() / math.pi
        return jnp.minimum(scales.min(), 1 / (fastest + 1 / periods.min())), periods.min()

    def outcome(self, solution: Solution) -> dict[str, PyTree]:
        states, last, out_of_steps = solution
        forcing, volts = jax.lax.map(self.forcing, states, batch_size=max(4096 // self.coupler.size, 1))
        reach = self.squared_distance(last.y)
        stopped = jnp.where(jnp.isnan(reach), Status.NOT_FINITE.value, Status.STOPPED.value)
        stopped = jnp.where(reach <= 1, Status.OK.value, stopped)

        def path(dot: Motion, rows: PyTree, end: PyTree) -> dict[str, PyTree]:
            own = Solution(OdeState(states.t, *rows[1:]), OdeState(last.t, *end[1:]), out_of_steps)
            found = dot.path(own, rows[0], end[0], stopped)
            return found | {"further": {}}

        rows = jax.tree.map(jnp.transpose, list(zip(forcing, states.y, states.memory.dots, strict=True)))
        paths = self.over_dots(path, rows, list(zip(self.forcing(last)[0], last.y, last.memory.dots, strict=True)))
        voltage = None if volts is None else volts + 0 * paths["s"].sum(axis=0)
        return paths | self.coupler.network.oscillators.labels | {"voltage": voltage}
