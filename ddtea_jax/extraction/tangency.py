"""The paper's diagnostic: how much of a run's motion the coordinates cannot express."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..devices.layout import Flat
from ..drives.inputs import acting, scaled
from ..manifold.manifold import vortex_snapshots
from ..micromagnetics.llg import LLG, Forcing
from ..micromagnetics.minima import ConstrainedSolver
from ..micromagnetics.run import Run, coordinates_in
from ..support.compiling import quick_jit
from ..textures.texture import Texture

_SNAPSHOTS = 12


@quick_jit
def _rate(llg: LLG, m: Flat, forcing: Forcing) -> Array:
    return llg.rate(m, llg.with_applied(llg.demag_field(m), forcing), forcing)


def outside_the_tangents(run: Run, texture: Texture, rows: slice) -> float:
    """The share of ∫|ṁ|² dV that no motion along the tangents ∂m/∂qᵢ explains, over some snapshots in these rows.

    The tangents are those of the state that is held at each snapshot's coordinates. It is NaN with no snapshot.
    """
    chosen = vortex_snapshots(run)
    chosen = chosen[np.isin(run.snapshot_rows[chosen], np.arange(len(run.t))[rows])]
    inputs, q = scaled(acting(run.table, run.device), run.device), coordinates_in(run.table, texture, run.device)
    llg, outside, whole = LLG(run.device, run.grid, inputs), 0.0, 0.0
    with jax.enable_x64(True):
        solver = ConstrainedSolver(
            run.device, texture, {"polarity": run.polarity, "chirality": run.chirality}, run.grid
        )
        for number in chosen[:: max(len(chosen) // _SNAPSHOTS, 1)]:
            row, m = run.snapshot_rows[number], solver.layout.flatten(jnp.asarray(run.snapshots[number]))
            if held := solver.at(q[row], m, slope=np.zeros(2), steps=30):
                rate = np.ravel(_rate(llg, m, {name: values[row] for name, values in inputs.items()})).astype(float)
                outside += np.linalg.lstsq(np.reshape(held.tangents, (2, -1)).T, rate)[1].sum()
                whole += rate @ rate
    return outside / whole if whole else np.nan
