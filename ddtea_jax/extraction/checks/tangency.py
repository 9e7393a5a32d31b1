"""The paper's diagnostic: how much of a run's motion the coordinates cannot express."""

import jax
import numpy as np

from ...devices.layout import Flat
from ...drives.inputs import acting, scaled
from ...manifold.manifold import vortex_snapshots
from ...micromagnetics.llg import LLG, Amplitudes
from ...micromagnetics.minima import ConstrainedSolver, FirstGuess
from ...micromagnetics.run import Run, coordinates_in
from ...textures.catalogue import StoredTexture
from ...textures.texture import Texture

_SNAPSHOTS = 12  # each costs a constrained solve


@jax.jit
def _rate(llg: LLG, m: Flat, amplitudes: Amplitudes) -> Flat:
    return llg.rate(m, llg.with_applied(llg.demag_field(m), amplitudes), amplitudes)


def outside_the_tangents(run: Run, texture: Texture, rows: slice) -> float:
    """The share of ∫|ṁ|² dV that no motion along the tangents ∂m/∂qᵢ explains, over some snapshots in these rows.

    The tangents are those of the constrained minimum at each snapshot's coordinates. It is NaN with no snapshot,
    and for a user's texture that came from a file, without its code.
    """
    if isinstance(texture, StoredTexture):
        return np.nan
    chosen = vortex_snapshots(run)
    chosen = chosen[np.isin(run.snapshot_rows[chosen], np.arange(len(run.t))[rows])]
    inputs = scaled(acting(run.table, run.device), run.device)
    q = coordinates_in(run.table, texture, run.device)
    llg = LLG(run.device, run.grid, inputs)
    outside, whole = 0.0, 0.0
    with jax.enable_x64(True):
        solver = ConstrainedSolver(
            run.device, texture, {"polarity": run.polarity, "chirality": run.chirality}, run.grid
        )
        for number in chosen[:: max(len(chosen) // _SNAPSHOTS, 1)]:
            row = run.snapshot_rows[number]
            m = solver.layout.flatten(run.snapshots[number])
            if state := solver.with_tangents([FirstGuess(q[row], m)])[0]:
                amplitudes = {name: values[row] for name, values in inputs.items()}
                m_dot = np.ravel(_rate(llg, m, amplitudes)).astype(float)
                tangents = np.asarray(state.tangents).reshape(len(state.q), -1)
                _, residual, *_ = np.linalg.lstsq(tangents.T, m_dot)
                outside += residual.sum()
                whole += m_dot @ m_dot
    return outside / whole if whole else np.nan
