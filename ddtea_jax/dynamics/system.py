"""What a solver asks of whatever it integrates, be that one dot or a network."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PyTree

from ..support.arrays import Scalar
from ..support.small import Vector

Span = tuple[Array, Array]  # the ends of a step
Variables = tuple[PyTree, ...]  # scalars for one dot, and for a network those of each batch of dots
Slope = Callable[[Scalar, Variables], Variables]  # dy/dt at a fraction of a step


class OdeState(NamedTuple):
    """The variables `y` of the differential equation at the time t, and any `memory` that each step updates."""

    t: Array
    y: Variables
    memory: PyTree = None


class Output(NamedTuple):
    """What is kept of a state. Its time is known."""

    y: Variables
    memory: PyTree = None


class Solution(NamedTuple):
    """The state at each output, and where the solver stopped."""

    outputs: Output
    last: OdeState
    out_of_steps: Array | bool = False


class TimeScales(NamedTuple):
    shortest: Array  # the period that the steps must resolve
    drive: Array  # that of the drive alone


class PolarPosition(NamedTuple):
    """A position in polar form."""

    s: Array
    phi: Array  # unwrapped
    omega: Array  # φ̇; in a `Path` it is positive in the sense of the free motion


class Path(NamedTuple):
    """A solution in the texture's coordinates, in the equation's units.

    Attributes:
        position: if the texture has one.
        further: any other coordinates.
        sides: through reversals, +1 while the polarity is the first one, and else −1.
        voltage: the load's in V, for a network with a circuit.
    """

    position: PolarPosition | None
    further: Vector
    status: Array
    end_time: Array
    starts_outside: Array
    sides: Float[Array, " times"] | None = None
    voltage: Float[Array, " times"] | None = None


def margin(t: Array) -> Array:
    """A few roundings of a time."""
    return stop_gradient(4 * jnp.finfo(t.dtype).eps * jnp.abs(t) + 1e-20)


def time_at(fraction: Scalar, span: Span) -> Array:
    start, end = span
    return start + fraction * (end - start)


class System(eqx.Module):
    """Times are in `TIME_UNIT`."""

    @abc.abstractmethod
    def start(self) -> OdeState: ...

    @abc.abstractmethod
    def slope(self, state: OdeState, span: Span) -> Variables:
        """dy/dt within a step. A jump of the drive at either end is seen from inside."""

    @abc.abstractmethod
    def after_step(self, before: OdeState, t: Array, y: Variables) -> OdeState:
        """The new state, with its memory brought up to date."""

    @abc.abstractmethod
    def kicked(self, state: OdeState, dt: Array, count: Array) -> OdeState:
        """The state after the thermal noise of a time `dt`. Each `count` draws other noise."""

    @abc.abstractmethod
    def squared_distance(self, y: Variables) -> Array:
        """Above 1 beyond the valid region."""

    @abc.abstractmethod
    def next_break(self, state: OdeState) -> Array | None:
        """The next time on which a step must end, such as a jump or a kink of the drive. None if it never has any."""

    @abc.abstractmethod
    def time_scales(self, end: Array, fixed_steps: bool) -> TimeScales: ...

    @abc.abstractmethod
    def path(self, times: Array, solution: Solution) -> Path:
        """At the `times` of the outputs."""

    def before_step(self, state: OdeState, span: Span) -> OdeState:
        """The state with whatever all stages of the coming step share."""
        return state

    def stages(self, state: OdeState, span: Span) -> Slope:
        return lambda fraction, y: self.slope(OdeState(time_at(fraction, span), y, state.memory), span)

    def recorded(self, state: OdeState) -> Output:
        return Output(state.y, state.memory)

    @property
    def has_short_slope(self) -> bool:
        """Whether the slope is short enough to compile anew for each stage of a step."""
        return False
