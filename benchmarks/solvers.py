"""Our micromagnetic solver against magnum.np and NeuralMag, on the paper's disc under a current. All use float32."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import constants

import ddtea_jax as dd
from ddtea_jax.micromagnetics.jax_backend import JaxBackend

from . import magnum_dot, neuralmag_dot
from .fairness import best_times, loosest_tolerance, require_accuracy
from .vortex_states import DISC, SAMPLE_INTERVAL, core_position, relaxed_vortex

CURRENT = -9e10  # A/m²
LIMIT = 1e-4  # of the error in the core's position, in radii
SAMPLES = {(50, 50, 1): 50, (100, 100, 2): 4}  # how long each mesh is run
NANOSECOND = 1e-9


class Peer(NamedTuple):
    """`run` returns the core's final position, and `reference` is that of a run at a tight tolerance."""

    run: Callable[[], jax.Array]
    reference: jax.Array
    error: float


def distance(a: jax.Array, b: jax.Array) -> float:
    return float(jnp.linalg.norm(a - b))


def by_magnum(device: dd.Device, start: np.ndarray, duration: float) -> Peer:
    dot = magnum_dot.MagnumDot(device, start, CURRENT)
    run = functools.partial(dot.by_fixed_steps, duration)
    reference = dot.by_tight_tolerance(duration)
    error = distance(run(), reference)
    require_accuracy("magnum.np", error, LIMIT)
    return Peer(run, reference, error)


def by_neuralmag(device: dd.Device, start: np.ndarray, duration: float) -> Peer:
    """It has no spin torque, so it is given Slonczewski's as the field ħ P J m × z / (2 e μ0 Ms h)."""
    moment_per_area = device.saturation_magnetization * device.thickness
    field_per_current = constants.hbar * device.spin_polarization / (2 * constants.e * constants.mu_0 * moment_per_area)

    def spin_torque(m: jax.Array, controls: jax.Array) -> jax.Array:
        return field_per_current * controls * jnp.cross(m, jnp.array([0.0, 0.0, 1.0]))

    dot = neuralmag_dot.NeuralMagDot(device, start, spin_torque, np.array(CURRENT))
    reference = dot.final_core(duration, neuralmag_dot.TIGHT_TOLERANCE)(CURRENT)

    @functools.cache
    def peer_at(tolerance: float) -> Peer:
        run = functools.partial(dot.final_core(duration, tolerance), CURRENT)
        return Peer(run, reference, distance(run(), reference))

    return peer_at(loosest_tolerance("NeuralMag", lambda one: peer_at(one).error, neuralmag_dot.TOLERANCES, LIMIT))


def one_mesh(cells: tuple[int, int, int], samples: int) -> dict[str, float]:
    device = DISC.replace(cells=cells)
    duration = samples * SAMPLE_INTERVAL
    start = relaxed_vortex(device, 0.3)
    solver = JaxBackend(device, device.grid, dd.Drive(CURRENT), {"m": start})

    def ours() -> jax.Array:
        """Each call goes on from the last. The steps are fixed, so each is the same work."""
        return core_position(solver.advance(0, samples).m[-1], device.grid, device.radius)

    position = ours()
    peers = {"magnum.np": by_magnum(device, start, duration), "NeuralMag": by_neuralmag(device, start, duration)}
    error = distance(position, peers["magnum.np"].reference)
    require_accuracy("ours", error, LIMIT)

    seconds = best_times({"ours": ours} | {name: peer.run for name, peer in peers.items()}, turns=2)
    figures = {"ours, s per simulated ns": seconds["ours"] / duration * NANOSECOND, "ours, error in radii": error}
    for name, peer in peers.items():
        figures[f"{name}, s per simulated ns"] = seconds[name] / duration * NANOSECOND
        figures[f"{name}, its time over ours"] = seconds[name] / seconds["ours"]
        figures[f"{name}, error in radii"] = peer.error
    figures["NeuralMag, distance from ours in radii"] = distance(peers["NeuralMag"].reference, position)
    return figures


def solvers() -> dict[str, float]:
    """An error is the core's final distance from that of a run at a tight tolerance.

    Ours is judged by magnum.np's run, which has the same cells. NeuralMag has nodes, and is judged by its own.
    """
    figures = {}
    for cells, samples in SAMPLES.items():
        mesh = " x ".join(map(str, cells))
        figures |= {f"{mesh}, {name}": value for name, value in one_mesh(cells, samples).items()}
    return figures
