"""How well the dots of a network keep in step."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..circuits.network import Network
from ..circuits.prediction import predict_network
from ..dynamics.trajectory import Trajectory
from ..support.errors import DDTEAError, require, require_duration, require_kind


def _phases(path: Trajectory) -> Array:
    """P φ, which grows for either polarity."""
    require_kind("path", path, Trajectory)
    if path.s.ndim < 2:
        raise DDTEAError("This needs the path of a network, from predict_network.")
    return jnp.where(path.valid, path.polarity[..., None] * path.phi, jnp.nan)


def phase_differences(path: Trajectory) -> Float[Array, "*batch dots times"]:
    """Each dot's unwrapped phase P φ less the first dot's, in rad. It stays bounded while they are locked."""
    phases = _phases(path)
    return phases - phases[..., :1, :]


def order_parameter(path: Trajectory) -> Float[Array, "*batch times"]:
    """Kuramoto's r = |⟨exp(i P φ)⟩| over the dots: 1 when all are in phase, and near 0 when they are spread."""
    return jnp.abs(jnp.mean(jnp.exp(1j * _phases(path)), axis=-2))


class LockingRange(NamedTuple):
    """Over (first current, second current): both dots' mean frequencies in Hz, and whether they are locked."""

    frequency: Float[Array, "first second 2"]
    locked: Array


def locking_range(network: Network, first: ArrayLike, second: ArrayLike, *, duration: float = 1e-6) -> LockingRange:
    """Drive a pair at every combination of two lists of current densities, in A/m².

    It counts as locked where the phases slip by less than half a turn in the second half of `duration`.
    """
    if not isinstance(network, Network) or network.size != 2:
        raise DDTEAError("This needs a Network of two dots.")
    require_duration("duration", duration)
    for name, values in (("first", first), ("second", second)):
        require(name, values, "a current density in A/m², or a list of them", lambda j: j.ndim <= 1)
    currents = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1)
    phases = _phases(predict_network(network, currents, np.linspace(0, duration, 3), s0=0.3, phi0=np.array([0.0, 1.0])))
    turns = (phases[..., 2] - phases[..., 1]) / (2 * np.pi)
    return LockingRange(turns / (duration / 2), jnp.abs(turns[..., 0] - turns[..., 1]) < 0.5)
