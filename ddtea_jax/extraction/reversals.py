"""The last stretch of a run, and how it ended."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jaxtyping import Array
from scipy.integrate import cumulative_trapezoid

from ..drives.inputs import acting, scaled
from ..manifold.manifold import core_positions
from ..micromagnetics.run import Run, first_interval, vortex_rows
from ..support.compiling import quick_jit
from ..support.constants import TIME_UNIT
from ..thiele.equation import Equation, Values
from ..thiele.model import Model, oscillator_of
from ..thiele.reversal import Reversal, size_of

_SETTLING = 0.4e-9  # s after a reversal, in which the core is not yet a vortex's again
_NO_CHANGE = Reversal(np.zeros(2), np.zeros(2), 1.0, 0.0, 0.0, 0.0)


@quick_jit
def _along(equation: Equation, x: Array, y: Array, u: Values) -> tuple[Array, Array]:
    """λ, and the velocity that the last orbit's rates would give."""

    def at(x: Array, y: Array, u: Values) -> tuple[Array, Array]:
        vx, vy = _NO_CHANGE.velocity(equation, (x, y), u)
        return size_of(equation, (x, y)), jnp.stack([vx, vy])

    return jax.vmap(at)(x, y, u)


def reversal_of(model: Model, run: Run) -> Reversal | None:
    """None unless the run lost its texture. The stretch is fitted in integral form, which needs no derivative."""
    equation = oscillator_of(model, run.polarity, run.chirality, run.device.oersted).equation()
    alive, t, sense = vortex_rows(run), run.t / TIME_UNIT, float(equation.sense)
    z = np.nan_to_num(core_positions(run, slice(None)))
    size, velocity = map(
        np.asarray, _along(equation, z.real, z.imag, scaled(acting(run.table, run.device), run.device))
    )
    z, last = z - complex(*equation.basis.rest), alive.stop - 1
    later = np.arange(len(t)) > last
    landed = first_interval(later & (run.table["polarity"] == -run.polarity) & (run.t > run.t[last] + _SETTLING))
    reverses = landed.stop - landed.start >= 8
    if size[last] < 0.95 or not (reverses or run.status == "expulsion"):
        return None

    # As the core reverses, its orbit first stops growing. The mean over a quarter turn takes the mesh's ripple out.
    rows = max(round(np.pi / 2 / float(equation.free_rates[1]) / (t[last] - t[last - 1])), 1)
    smooth = scipy.ndimage.uniform_filter1d(size[: last + 1], rows, mode="nearest")
    peak = int(np.argmax(smooth)) if reverses else last
    stretch = slice(peak - int(np.argmax(size[peak::-1] < 1)), peak + 1)
    excess = np.maximum(size[stretch] - 1, 0)[:, None] ** [1, 2]
    predicted = cumulative_trapezoid(velocity[stretch] @ [1, 1j] / z[stretch], t[stretch], initial=0)
    missed = np.log(np.abs(z[stretch])) + 1j * np.unwrap(np.angle(z[stretch])) - predicted
    basis = np.column_stack([cumulative_trapezoid(excess, t[stretch], axis=0, initial=0), np.ones(len(excess))])
    added = np.linalg.lstsq(basis, missed, rcond=1e-5)[0][:2] if len(excess) > 20 else np.zeros(2)
    final = max(float(smooth[peak]), 1)
    if not reverses:
        return Reversal(added.real, sense * added.imag, final, 0.0, 0.0, 0.0)
    since = t[landed] - t[last]
    landing = np.exp(np.polyfit(since, np.log(size[landed]), 1)[1])
    twist = np.polyfit(since, np.unwrap(np.angle(z[landed] / z[last])), 1)[1]
    return Reversal(added.real, sense * added.imag, final, t[last] - t[peak], landing, sense * twist)
