"""`predict_network`: the motion of one oscillator, with more positions and one more force."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..drives.drive import Drive, DriveLike, as_drive, functions_in, knots_in
from ..dynamics import fixed
from ..dynamics.limits import check_drive, check_result, check_start
from ..dynamics.motion import Forcing, Planar, State
from ..dynamics.outcome import Solution, outcome
from ..dynamics.predict import as_key, on_a_fine_clock
from ..dynamics.solve import Case, differentiable, with_closures_as_arguments
from ..dynamics.trajectory import Trajectory
from ..support.batching import as_floats, batch_shape, chosen_devices, map_over_all_but_last
from ..support.constants import BOLTZMANN
from ..support.errors import DDTEAError, is_traced, require, require_duration, require_times
from ..support.numerics import cosine_of_cycles, sine_of_cycles
from ..thiele.equation import CURRENT_UNIT, TIME_UNIT, Pair, turned
from ..thiele.status import Status
from .junction import alignment, resistance_at
from .network import Network
from .pairs import ENERGY_UNIT


class _Coupled(eqx.Module):
    """The state is that of `Planar` for each dot, then the times and the load's voltages that a delay remembers."""

    dots: Planar  # with the dots along the first axis of every leaf
    network: Network
    memory: int = eqx.field(static=True)
    unrolled = False

    def each(self, method: Callable[..., Any], *arguments: Any) -> Any:
        return jax.vmap(method)(self.dots, *arguments)

    def start(self) -> State:
        before = self.dots.t0[0] - jnp.arange(self.memory, dtype=float)[::-1] * self.delay / 2
        return *self.each(Planar.start), before, jnp.zeros(self.memory)

    @property
    def delay(self) -> float:
        return self.network.circuit.delay / TIME_UNIT if self.network.circuit else 0.0

    def knots(self) -> int:
        return self.dots.knots()

    def next_break(self, t: Array) -> Array:
        return self.each(lambda dot: dot.next_break(t)).min()

    def forcing(self, t: Array, step: Pair | None = None) -> Forcing:
        return self.each(lambda dot: dot.forcing(t, step))

    def reach(self, state: State) -> Array:
        return self.each(Planar.reach, state[:5]).max()

    def positions(self, forcing: Forcing, state: State) -> Pair:
        turns = self.each(Planar.theta, forcing.t, state[2]) / (2 * math.pi)
        return turned((state[0], state[1]), cosine_of_cycles(turns), sine_of_cycles(turns))

    def electrical(self, forcing: Forcing, state: State) -> tuple[Array, Array]:
        """The circuit's part of each J, and the load's voltage."""
        oscillators, circuit, (x, y) = self.network.oscillators, self.network.circuit, self.positions(forcing, state)
        assert circuit is not None and oscillators.orientation is not None
        model: Any = oscillators.model
        s, (cos, sin) = jnp.sqrt(x**2 + y**2 + 1e-12), oscillators.orientation.azimuth
        directions = oscillators.polarity, oscillators.chirality, oscillators.orientation
        mean, swing = alignment(model, s, forcing.j * CURRENT_UNIT, *directions)
        at_rest, _ = alignment(model, 0 * s, 0.0, *directions)
        ohms, amperes = (
            resistance_at(model.device, mean + swing * (sin * x - cos * y) / s),
            model.device.area * CURRENT_UNIT,
        )
        source = forcing.j * amperes * (ohms - resistance_at(model.device, at_rest))
        echo = _interpolated(state[5], state[6], forcing.t[0] - self.delay) if self.memory else 0.0
        extra, volts = circuit.solve(source, ohms, echo)
        return extra / amperes, volts

    def coupled(self, forcing: Forcing, state: State) -> Forcing:
        """With what the others add."""
        if self.network.circuit:
            forcing = forcing._replace(j=forcing.j + self.electrical(forcing, state)[0])
        if self.network.dipolar:
            fields = self.each(lambda dot, own: dot.equation.whole_field(own.j, own.field), forcing)
            unit = self.dots.equation.boltzmann * (ENERGY_UNIT / BOLTZMANN)  # in each dot's own scaled units
            fx, fy = self.network.dipolar.forces(*self.positions(forcing, state), fields)
            forcing = forcing._replace(force=(fx * unit, fy * unit))
        return forcing

    def derivative(self, forcing: Forcing, state: State) -> State:
        return *self.each(Planar.derivative, self.coupled(forcing, state), state[:5]), *(0 * part for part in state[5:])

    def settle(self, forcing: Forcing, before: State, after: State) -> State:
        return *self.each(Planar.settle, forcing, before[:5], after[:5]), *after[5:]

    def remember(self, t: Array, state: State) -> State:
        if not self.memory:
            return state
        new = t, self.electrical(self.forcing(t), state)[1]
        return *state[:5], *(jnp.append(old[1:], value) for old, value in zip(state[5:], new, strict=True))

    def kick(self, forcing: Forcing, state: State, dt: Array, normal: Pair) -> State:
        return *self.each(lambda dot, own, y, pair: dot.kick(own, y, dt, pair), forcing, state[:5], normal), *state[5:]


def _interpolated(times: Array, values: Array, t: Array) -> Array:
    """By the cubic through the four nearest points. It is NaN before the first, which the memory has lost."""
    first = jnp.clip(jnp.searchsorted(times, t) - 2, 0, len(times) - 4)
    x, y = (jax.lax.dynamic_slice_in_dim(part, first, 4) for part in (times, values))
    terms = [y[i] * math.prod((t - x[k]) / (x[i] - x[k]) for k in range(4) if k != i) for i in range(4)]
    return jnp.where(t >= times[0], sum(terms), jnp.nan)


class NetworkTrajectory(Trajectory):
    """A `Trajectory` whose last batch axis is the dots. With a circuit, `voltage` is the load's, in V."""

    voltage: Any


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Plan:
    room: int
    memory: int
    devices: tuple[Any, ...]


def predict_network(
    network: Network,
    drive: DriveLike | Sequence[DriveLike],
    times: ArrayLike,
    *,
    s0: ArrayLike = 0.03,
    phi0: ArrayLike = 0.0,
    temperature: ArrayLike | None = None,
    seed: int | PRNGKeyArray = 0,
    step: float = 0.1e-9,
    devices: Sequence[jax.Device] | None = None,
) -> NetworkTrajectory:
    """Integrate all the dots of a network together, in RK4 steps.

    If one core leaves its valid range the network stops: that dot's status is `LEFT_RANGE`, and the others' `STOPPED`.

    Args:
        drive: a list with one for each dot, or one whose parameters have the dots along their last axis.
        s0, phi0, temperature: likewise. Any axes before the dots' are a batch of networks.
        step: the longest step, in s. It is shortened to resolve the drive and the gyration.

    Returns:
        A `Trajectory` with shape (*batch, dots, times), each core from its own dot's centre, and the load's `voltage`.
        The other arguments are those of `predict`.

    Example:
        >>> pair = dd.Network(dd.load_model("feb_junction"), [[0, 0], [500e-9, 0]])
        >>> dd.predict_network(pair, [-6e10, -6.5e10], np.linspace(0, 50e-9, 11), s0=0.3).s.shape
        (2, 11)
    """
    if not isinstance(network, Network):
        raise DDTEAError(f"network must be a Network, but got a {type(network).__name__}.")
    drive, times = _along_dots(drive, network.size), as_floats(times)
    require_times("times", times)
    require_duration("step", step)
    if is_traced((times, step)) or times.ndim != 1:
        raise DDTEAError(
            "A network needs `times` and `step` as constants: one list of times made with NumPy, and a number."
        )
    model: Any = network.oscillators.model
    check_start(model, s0, phi0)
    check_drive(drive, times)
    if temperature is not None:
        require("temperature", temperature, "in K and not negative", lambda t: t >= 0)
    delay = network.circuit.delay if network.circuit else 0.0
    step = min(step, delay / 2 or step)
    drive, origin = on_a_fine_clock(drive, times)
    heat = None if temperature is None else as_floats(temperature)
    cases = Case(network.oscillators, drive, as_floats(s0), as_floats(phi0), heat)
    if batch_shape(cases)[-1] != network.size:
        raise DDTEAError(f"The last axis must be the {network.size} dots, but the shape is {batch_shape(cases)}.")
    room = 8 * math.ceil(np.diff(times).max(initial=1e-20) / step) + knots_in(drive)
    plan = _Plan(room, 6 * math.ceil(delay / step) + 8 if delay else 0, chosen_devices(devices))
    result, field, scale = _solve(network, cases, times - origin, step, None if heat is None else as_key(seed), plan)
    path = NetworkTrajectory(times, **result | {"end_time": result["end_time"] + origin})
    check_result(model, drive, path, field, scale)
    return path


def _along_dots(drive: DriveLike | Sequence[DriveLike], size: int) -> Drive:
    if not isinstance(drive, list | tuple):
        return as_drive(drive)  # type: ignore[arg-type]
    drives = [as_drive(one) for one in drive]
    if len(drives) != size or any(map(batch_shape, drives)):
        raise DDTEAError(f"Give one drive for each of the {size} dots, or one whose parameters have the dots last.")
    kinds = {(jax.tree.structure(one), *map(np.shape, jax.tree.leaves(one))) for one in drives}
    if len(kinds) == 1 and not functions_in(drives[0]):
        return jax.tree.map(lambda *leaves: (jnp if is_traced(leaves) else np).stack(leaves), *drives)

    def joined(name: str) -> Any:
        parts = [own * getattr(one, name) for own, one in zip(np.eye(size), drives, strict=True) if getattr(one, name)]
        return sum(parts[1:], parts[0]) if parts else None

    return Drive(joined("current"), bx=joined("bx"), by=joined("by"), bz=joined("bz"))


@jax.jit
def _solve(network: Network, cases: Case, times: Array, step: Array, key: Array | None, plan: _Plan) -> Any:
    cases, times = cases._replace(drive=with_closures_as_arguments(cases.drive)), times / TIME_UNIT

    def run(motion: _Coupled, times: Array, step: Array, key: Array | None, *, bounded: bool) -> Solution:
        return fixed.integrate(motion, times, step, key, None, plan.room if bounded else None)

    def one(case: Case, number: Array) -> Any:
        dots = jax.vmap(
            lambda own: Planar(own.oscillator.equation, own.drive, own.s0, own.phi0, times[0], own.temperature)
        )(case)
        motion, still = _Coupled(dots, network, plan.memory), jax.lax.stop_gradient(dots)
        scale = jax.vmap(lambda dot: dot.drive_scale(times[-1], True))(still).min()
        # A neighbour of the other polarity pushes at twice the frequency of the gyration.
        fastest = 2 * jnp.max(jnp.abs(jax.vmap(lambda dot: dot.free_rates[1])(still))) / (2 * math.pi)
        longest = jnp.minimum(step / TIME_UNIT, 1 / (fastest + 1 / scale) / fixed.STEPS_PER_PERIOD)
        solution = differentiable(run)(motion, times, longest, None if key is None else jax.random.fold_in(key, number))
        return *_outcomes(case, motion, solution), scale * TIME_UNIT

    *result, scale = map_over_all_but_last(one, cases, chunk=max(2048 // network.size, 1), devices=plan.devices)
    return *result, scale.min()


def _outcomes(case: Case, motion: _Coupled, solution: Solution) -> tuple[dict[str, Any], Array]:
    def seen(row: tuple[Forcing, State]) -> tuple[Forcing, Any]:
        return motion.coupled(*row), motion.electrical(*row)[1] if motion.network.circuit else None

    forcing, volts = jax.lax.map(
        seen, (solution.forcing, solution.states), batch_size=max(4096 // motion.network.size, 1)
    )
    end = motion.coupled(solution.end_forcing, solution.end_state), solution.end_state[:5]

    def own(oscillator: Any, dot: Planar, forcing: Forcing, states: State, end: Any) -> Any:
        cause = jnp.where(jnp.isnan(motion.reach(solution.end_state)), Status.NOT_FINITE.value, Status.STOPPED.value)
        stopped = jnp.where(~(motion.reach(solution.end_state) <= 1), cause, Status.OK.value)
        return outcome(oscillator, dot, Solution(forcing, states, end[0], end[1], solution.out_of_steps), stopped)

    paths, fields = jax.vmap(own, (0, 0, 1, 1, 0))(case.oscillator, motion.dots, forcing, solution.states[:5], end)
    return paths | {"voltage": None if volts is None else volts + 0 * paths["s"].sum(axis=0)}, fields
