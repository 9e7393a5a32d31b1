"""`predict_network`."""

import math
from collections.abc import Sequence
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..drives.drive import Drive, DriveLike, as_drive, functions_in, too_small_for_si
from ..drives.extremes import is_known
from ..drives.inputs import INPUTS
from ..drives.waveforms import Waveform
from ..dynamics.options import as_temperature, checked_options
from ..dynamics.planning import checked_solve
from ..dynamics.solve import Problem
from ..dynamics.start import polar_start
from ..dynamics.trajectory import Trajectory
from ..support.arrays import jax_if_traced
from ..support.batching import batch_shape
from ..support.errors import DDTEAError, is_traced, require_duration, warn
from .coupled import Coupler
from .network import Network


class NetworkTrajectory(Trajectory):
    """A `Trajectory` whose last batch axis is the dots. With a circuit, `voltage` is the load's, in V."""

    voltage: Array | None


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
    adjoint: str = "auto",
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
    drive = _along_dots(drive, network.size)
    require_duration("step", step)
    if is_traced(step):
        raise DDTEAError("A network needs its `step` as a constant. Do not pass it through jit.")
    start = polar_start(s0, phi0, network.oscillators.s_max)
    problem = Problem(None, drive, start, as_temperature(temperature))
    if (shape := batch_shape(problem))[-1:] not in ((), (1,), (network.size,)):
        raise DDTEAError(f"The last axis must be the {network.size} dots, but the shape is {shape}.")
    for_each_dot = np.ones((*np.shape(start.phi0)[:-1], network.size))
    problem = problem._replace(start=start._replace(phi0=start.phi0 * for_each_dot))
    delay = network.circuit.delay if network.circuit else 0.0
    step = min(step, delay / 2 or step)
    options = checked_options(step=step, seed=None if temperature is None else seed, adjoint=adjoint, devices=devices)
    coupler = Coupler(network, memory=6 * math.ceil(delay / step) + 8 if delay else 0)
    result = checked_solve(problem, times, options, network._ranges, coupler)
    return NetworkTrajectory(**vars(result.trajectory()), voltage=result.voltage)


def _along_dots(drive: DriveLike | Sequence[DriveLike], size: int) -> Drive:
    if not isinstance(drive, list | tuple):
        return as_drive(cast(DriveLike, drive))
    drives = [as_drive(one) for one in drive]
    if len(drives) != size or any(map(batch_shape, drives)):
        raise DDTEAError(f"Give one drive for each of the {size} dots, or one whose parameters have the dots last.")
    # Joined, the dots are a batch, in which the largest current hides a wrong unit of the others.
    sizes = np.array([one.current._bound() if is_known(one.current) else np.inf for one in drives])
    if not too_small_for_si(sizes) and (small := [k for k, size in enumerate(sizes, 1) if too_small_for_si(size)]):
        warn(f"The current density of dot {small[0]} has no effect. `device.current_density` converts amperes to A/m².")
    kinds = {(jax.tree.structure(one), *map(np.shape, jax.tree.leaves(one))) for one in drives}
    if len(kinds) == 1 and not functions_in(drives[0]):
        return jax.tree.map(lambda *leaves: jax_if_traced(leaves).stack(leaves), *drives)

    def joined(name: str) -> Waveform | None:
        parts = [
            mask * getattr(one, name) for mask, one in zip(np.eye(size), drives, strict=True) if getattr(one, name)
        ]
        return sum(parts[1:], parts[0]) if parts else None

    waveforms: dict = {one.keyword: joined(one.keyword) for one in INPUTS.values()}
    return Drive(**waveforms)
