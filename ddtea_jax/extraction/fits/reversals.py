"""How a run ended: the approach to its reversal or expulsion, and the reset map."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jaxtyping import Array, Complex, Float
from scipy.integrate import cumulative_trapezoid

from ...bases.basis import Values
from ...drives.inputs import acting, scaled
from ...manifold.manifold import core_positions
from ...micromagnetics.run import Run, first_interval, vortex_rows
from ...support.constants import TIME_UNIT
from ...thiele.equation import Equation
from ...thiele.model import Model, equation_of, prepared
from ...thiele.reversal import Reversal, size_of

_SETTLING = 0.4e-9  # s after a reversal, in which the core is not yet a vortex's again
_FEWEST_ROWS_AFTER = 8  # with the other polarity, to trace its orbit back
_FEWEST_ROWS_BEFORE = 20  # beyond the last steady orbit, to fit the approach
_NEAR_THE_BOUNDARY = 0.95  # the least λ of a run's end that tells of the model's boundary
_CUTOFF = 1e-5  # of the singular values, as λ − 1 and its square are much alike
_NO_CHANGE = Reversal(np.zeros(2), np.zeros(2), np.ones(()), np.zeros(()), np.zeros(()), np.zeros(()))


class _Rows(NamedTuple):
    t: Float[np.ndarray, " rows"]
    z: Complex[np.ndarray, " rows"]  # from the equilibrium
    size: Float[np.ndarray, " rows"]  # λ
    velocity: Complex[np.ndarray, " rows"]  # that the last orbit's rates would give


@jax.jit
def _sizes_and_velocities(equation: Equation, x: Array, y: Array, u: Values) -> tuple[Array, Array]:
    def at(x: Array, y: Array, u: Values) -> tuple[Array, Array]:
        return size_of(equation, (x, y)), jnp.array(_NO_CHANGE.velocity(equation, (x, y), u))

    return jax.vmap(at)(x, y, u)


def _rows_of(equation: Equation, run: Run) -> _Rows:
    z = np.nan_to_num(core_positions(run, slice(None)))
    u = scaled(acting(run.table, run.device), run.device)
    size, velocity = map(np.asarray, _sizes_and_velocities(equation, z.real, z.imag, u))
    rest = np.array(equation.basis.rest, float) @ [1, 1j]
    return _Rows(run.t / TIME_UNIT, z - rest, size, velocity @ [1, 1j])


def _added_rates(rows: _Rows, last: int) -> Complex[np.ndarray, "2"]:
    """d ln z/dt = v/z + a (λ − 1) + b (λ − 1)² since λ passed 1, in integral form, which needs no derivative."""
    first = last - int(np.argmax(rows.size[last::-1] < 1))
    t, z, size, velocity = (column[first : last + 1] for column in rows)
    if len(t) <= _FEWEST_ROWS_BEFORE:
        return np.zeros(2)
    log_z = np.log(np.abs(z)) + 1j * np.unwrap(np.angle(z))
    unexplained = log_z - cumulative_trapezoid(velocity / z, t, initial=0)
    powers = np.maximum(size - 1, 0)[:, None] ** [1, 2]
    basis = np.column_stack([cumulative_trapezoid(powers, t, axis=0, initial=0), np.ones(len(t))])
    coefficients, *_ = np.linalg.lstsq(basis, unexplained, rcond=_CUTOFF)
    return coefficients[:2]


def reversal_of(model: Model, run: Run) -> Reversal | None:
    """None unless the run lost its texture."""
    equation = equation_of(prepared(model, run.polarity, run.chirality, run.device.oersted))
    sense = float(equation.sense)
    t, z, size, _ = rows = _rows_of(equation, run)
    last = vortex_rows(run).stop - 1
    after = first_interval((run.table["polarity"] == -run.polarity) & (run.t > run.t[last] + _SETTLING))
    reverses = after.stop - after.start >= _FEWEST_ROWS_AFTER
    if size[last] < _NEAR_THE_BOUNDARY or not (reverses or run.status == "expulsion"):
        return None

    # As the core reverses, its orbit first stops growing. The mean over a quarter turn takes the mesh's ripple out.
    quarter_turn = np.pi / 2 / float(equation.free_rates.omega)
    window = max(round(quarter_turn / (t[last] - t[last - 1])), 1)
    mean_size = scipy.ndimage.uniform_filter1d(size[: last + 1], window, mode="nearest")
    peak = int(np.argmax(mean_size)) if reverses else last
    added = _added_rates(rows, peak)
    expulsion = dataclasses.replace(
        _NO_CHANGE, growth=added.real, turning=sense * added.imag, size=np.maximum(mean_size[peak], 1)
    )
    if not reverses:
        return expulsion

    # The new orbit is traced back to the reversal, along a spiral.
    elapsed = t[after] - t[last]
    _, log_size = np.polyfit(elapsed, np.log(size[after]), 1)
    _, twist = np.polyfit(elapsed, np.unwrap(np.angle(z[after] / z[last])), 1)
    return dataclasses.replace(expulsion, delay=t[last] - t[peak], size_after=np.exp(log_size), twist=sense * twist)
