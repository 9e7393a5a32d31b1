"""The disc, the initial state and the measure of the core that all the micromagnetic solvers share."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import constants

import ddtea_jax as dd

SAMPLE_INTERVAL = 10e-12  # s, between the frames of our solver

# The paper's disc, with the free electron's γ, which magnum.np and NeuralMag have built in.
DISC = dd.Device.permalloy_disc(gamma=constants.value("electron gyromag. ratio"))


def relaxed_vortex(device: dd.Device, s: float) -> np.ndarray:
    """With its core at (s R, 0). The axes are (3, nz, ny, nx)."""
    run = dd.simulate(device, 0.0, duration=SAMPLE_INTERVAL, s0=s, progress=False)
    return np.asarray(run.snapshots[0])


def core_position(m: jax.Array | np.ndarray, grid: dd.Grid, radius: float) -> jax.Array:
    """x and y, in radii."""
    core = dd.track_core(m, grid)
    return jnp.stack([core.x, core.y]) / radius
