"""What a solver asks of whatever it integrates, be that one dot or a network."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, PyTree

from ..support.small import Scalar

Span = tuple[Array, Array]  # the ends of a step


class OdeState(NamedTuple):
    """At the time t: the variables `y` of the differential equation, and the `memory` that each step updates."""

    t: Scalar
    y: PyTree
    memory: PyTree


class Solution(NamedTuple):
    """The state at each output, and where the solver stopped. A solver leaves out the outputs' times."""

    states: OdeState
    last: OdeState
    out_of_steps: Array | bool = False


def margin(t: Array) -> Array:
    """A few roundings of a time."""
    return stop_gradient(4 * jnp.finfo(t.dtype).eps * jnp.abs(t) + 1e-20)


class System(eqx.Module):
    """Times are in `TIME_UNIT`."""

    @abc.abstractmethod
    def start(self) -> OdeState: ...

    @abc.abstractmethod
    def slope(self, state: OdeState, span: Span) -> PyTree:
        """dy/dt within a step. A jump of the drive at either end is seen from inside."""

    @abc.abstractmethod
    def moved(self, before: OdeState, t: Array, y: PyTree) -> OdeState:
        """The state after a step."""

    @abc.abstractmethod
    def kicked(self, state: OdeState, dt: Array, count: Array) -> OdeState:
        """The state after the thermal noise of a time `dt`. Each `count` draws other noise."""

    @abc.abstractmethod
    def squared_distance(self, y: PyTree) -> Array:
        """Above 1 beyond the valid region."""

    @abc.abstractmethod
    def next_break(self, state: OdeState) -> Array | None:
        """The next time on which a step must end, such as a jump or a kink of the drive. None if it never has any."""

    @abc.abstractmethod
    def time_scales(self, end: Array, fixed_steps: bool) -> tuple[Array, Array]:
        """The shortest period that the steps must resolve, and that of the drive alone."""

    @abc.abstractmethod
    def outcome(self, solution: Solution) -> dict[str, PyTree]:
        """The fields of a `Trajectory`, with the times in s."""

    def prepared(self, state: OdeState, span: Span) -> OdeState:
        """The state with whatever all stages of the coming step share."""
        return state

    def stages(self, state: OdeState, span: Span) -> Callable[[Scalar, PyTree], PyTree]:
        """The slope at a fraction of the step."""
        return lambda part, y: self.slope(OdeState(span[0] + part * (span[1] - span[0]), y, state.memory), span)

    def recorded(self, state: OdeState) -> OdeState:
        """What an output keeps of the state."""
        return state._replace(t=None)

    @property
    def is_light(self) -> bool:
        """Whether the slope is short enough to compile for each stage of a step."""
        return False
