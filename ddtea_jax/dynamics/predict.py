"""`predict`: the core's path under any drive."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from ..drives.drive import DriveLike, as_drive, waveforms_of
from ..support.errors import DDTEAError, is_traced, require_kind
from ..textures.texture import warn_of_unused_signs
from ..thiele.model import Model, input_ranges, prepared, signs_of
from .options import as_temperature, checked_options
from .planning import checked_solve
from .reversing import Reversals
from .solve import Problem
from .start import DEFAULT_S0, start_of, warn_if_displaced
from .trajectory import Trajectory

if TYPE_CHECKING:
    import diffrax

_NOISY_STEP, _NOISY_STEP_WITH_FIELDS = 0.5e-9, 0.1e-9  # s


def predict(
    model: Model,
    drive: DriveLike,
    times: ArrayLike,
    *,
    s0: ArrayLike = DEFAULT_S0,
    phi0: ArrayLike = 0.0,
    polarity: ArrayLike | None = None,
    chirality: ArrayLike | None = None,
    oersted: bool | None = None,
    temperature: ArrayLike | None = None,
    seed: int | PRNGKeyArray = 0,
    method: "diffrax.AbstractSolver | None" = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    step: float | None = None,
    devices: Sequence[jax.Device] | None = None,
    start: Sequence[ArrayLike] | str | None = None,
    adjoint: str = "auto",
    reversal: bool | Model = False,
) -> Trajectory:
    """Integrate the model's equation (G + D) q̇ = −∂E/∂q + F from its start at `times[0]`.

    The model, the drive's parameters, s0, phi0, polarity, chirality and temperature may be batches, and broadcast
    as arrays do. `jit`, `vmap`, `grad` and `jacfwd` work through all of them. Steps always end on the drive's jumps,
    and resolve its fastest period and, where that matters, the gyration.

    Args:
        drive: a current density in A/m², a waveform, a JAX function of time, or a `Drive` with any inputs.
        times: the increasing times of the outputs, in s, with shape (n,).
        s0, phi0: the core's distance from the centre in radii, and its angle in rad.
        polarity, chirality, oersted: by default the model's.
        temperature: in K. Each member of a batch gets its own noise from `seed`. Noise takes fixed steps.
        method: a diffrax solver. By default adaptive steps are Tsit5's, and fixed ones are RK4's.
        tolerance: of adaptive steps; by default 1e-8 with x64 on, and 1e-6 with it off.
        max_steps: the most adaptive steps to take; by default 2²⁴.
        step: take fixed steps no longer than this, in s, which is much faster for a large batch. With a temperature it
            is by default 0.5 ns, or 0.1 ns with any input besides J. It is shortened to resolve the motion.
        devices: those to compute on, or one. A batch is split over them. By default that is `jax.default_device` if it
            is set, the CPU for up to 16 members, and else all.
        start: in place of s0 and phi0, the texture's coordinates in SI units, or "rest" for the equilibrium under the
            first fields with no current. A texture that does not gyrate starts at rest by default.
        adjoint: how derivatives are found. "forward" carries each sensitivity along, and is the fastest for few.
            "checkpoint" goes backwards, and is the fastest for many, but serves `grad` alone. "direct" serves every
            transformation, slowly. "auto" takes "forward" for up to 512 sensitivities in the batch, and else "direct".
        reversal: go on through any number of core reversals, if the model has learned one. Where the two polarities
            are two models, as under a bias field, give the other one. None counts as False.

    Returns:
        A `Trajectory`, whose s, phi and frequency have the shape (*batch, n).

    Example:
        >>> path = dd.predict(dd.load_model("paper"), dd.Sine(-7e10, 1e10, 5e6), np.linspace(0, 1e-6, 101), s0=0.2)
        >>> print(path)
        Trajectory(shape (101,), OK)
    """
    require_kind("model", model, Model)
    if isinstance(drive, np.ndarray | jax.Array) and drive.shape == np.shape(times) and drive.size > 1:
        raise DDTEAError(
            "The currents are as many as the times, which is ambiguous. Pass Table(times, currents) for one current "
            "that varies, or Constant(currents) for a batch of constant ones."
        )
    warn_of_unused_signs(model.texture, polarity=polarity, chirality=chirality)
    drive = as_drive(drive)
    if temperature is not None and step is None:
        step = _NOISY_STEP_WITH_FIELDS if len(waveforms_of(drive)) > 1 else _NOISY_STEP
    options = checked_options(
        method=method,
        tolerance=tolerance,
        max_steps=max_steps,
        step=step,
        seed=None if temperature is None else seed,
        adjoint=adjoint,
        devices=devices,
    )
    with_signs = prepared(model, polarity, chirality, oersted)
    problem = Problem(
        model=with_signs,
        drive=drive,
        start=start_of(model, start, s0, phi0),
        temperature=as_temperature(temperature),
        reversals=_reversals(model, reversal, with_signs, oersted),
    )
    path = checked_solve(problem, times, options, input_ranges(model)).trajectory(model.coordinates)
    if start is None and problem.start is None:
        warn_if_displaced(with_signs, path)
    return path


def _reversals(model: Model, reversal: bool | Model, with_signs: Model, oersted: bool | None) -> Reversals | None:
    if isinstance(reversal, Model):
        other = reversal
    elif np.ndim(reversal) or reversal not in (None, False, True):
        raise DDTEAError(f"reversal must be True, False or the other polarity's Model, but got {reversal!r}.")
    elif reversal:
        other = model
    else:
        return None
    if model.ending is None or other.ending is None:
        raise DDTEAError(
            "This model ends at its last steady orbit. To go beyond, extract one from a run in which the core reverses "
            "or is expelled, as it does in the default sweep."
        )
    if not is_traced(model) and not np.any(model.ending.size_after):  # it never gets to the other side
        return Reversals(with_signs, model.ending, model.ending)
    signs = signs_of(with_signs)
    try:
        mirrored = prepared(other, -signs["polarity"], signs["chirality"], oersted)
    except DDTEAError as error:
        raise DDTEAError(f"{error} Give it as `reversal` (--other on the command line).") from None
    return Reversals(mirrored, model.ending, other.ending)
