"""The bounded current that moves the oscillator to another frequency fastest."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jaxtyping import Array, ArrayLike

from ..drives.waveforms import Steps
from ..dynamics.predict import predict
from ..dynamics.sampled import longest_step, predict_sampled
from ..support.errors import DDTEAError, require, require_kind, require_number, warn
from ..thiele.changes import turn_averaged
from ..thiele.model import Model, SignOptions
from .optimize import descend


@dataclasses.dataclass(frozen=True)
class Design:
    """A waveform that starts at t = 0 and ends on `final_current`, and the model's settling times in s."""

    waveform: Steps
    final_current: float
    settling_time: float
    step_settling_time: float  # for a plain step to the final current


def settling_time(t: ArrayLike, frequency: ArrayLike, target: float, band: float) -> float:
    """The time from which the frequency stays within `band` of `target`, or infinity if it ends outside."""
    t = np.asarray(t)
    outside = np.flatnonzero(~(np.abs(np.asarray(frequency) - target) <= band))
    return float(np.append(t, np.inf)[outside[-1] + 1 if len(outside) else 0])


def design_waveform(
    model: Model,
    start_current: float,
    target_frequency: float,
    bounds: tuple[float, float],
    *,
    band: float = 0.05,
    segments: int = 200,
    iterations: int = 500,
    polarity: int | None = None,
    chirality: int | None = None,
    oersted: bool | None = None,
) -> Design:
    """Optimise a piecewise-constant current within `bounds` (A/m²), from the steady orbit at `start_current`.

    The oscillator has settled once it stays within `band` times the change of frequency. The time outside that band
    has no gradient, so the descent minimises ∫ |f − f_target| dt, which has the same bang-then-hold optimum. The
    frequency is the mean over a turn, because a tilted polariser makes the core's speed swing within each.
    """
    require_kind("model", model, Model)
    model = turn_averaged(model)
    require_number("start_current", start_current, "A/m²")
    require_number("target_frequency", target_frequency, "Hz")
    options: SignOptions = {"polarity": polarity, "chirality": chirality, "oersted": oersted}
    require("bounds", bounds, "two different current densities in A/m²", lambda b: b.shape == (2,) and b[0] != b[1])
    require("band", band, "a fraction of the change of frequency", lambda b: (b > 0) & (b < 1))
    low, high = sorted(bounds)
    start = model.steady_state(start_current, **options)
    final = _current_for(model, target_frequency, options)
    if not start.s > 0 or start.status:
        raise DDTEAError(
            f"There is no steady orbit to start from at {start_current:.3g} A/m². "
            f"Choose one between {_span(model, options)}."
        )
    if not low < final < high:
        raise DDTEAError(
            f"Holding {target_frequency:.5g} Hz takes {final:.4g} A/m², which is outside the bounds. Widen them."
        )
    change = abs(target_frequency - float(start.frequency))
    if change < 1e-5 * target_frequency:
        raise DDTEAError(f"The oscillator is already at {target_frequency:.5g} Hz. Choose another target or start.")
    slowest = min(float(start.relaxation_rate), float(model.steady_state(final, **options).relaxation_rate))
    times = np.linspace(0, 6 / slowest, 6001)

    def settles(drive: Steps | float) -> float:
        return settling_time(
            times, predict(model, drive, times, s0=start.s, **options).frequency, target_frequency, band * change
        )

    baseline = settles(final)
    if not baseline:  # the Oersted field moves the frequency at once
        return Design(Steps([0.0], [final]), final, 0.0, 0.0)
    hold = min(baseline, times[-1]) / segments
    step = min(hold, longest_step(model, np.array([low, high]), **options))

    def currents(levels: Array) -> Array:
        return low + (high - low) * levels

    def loss(levels: Array) -> Array:
        path = predict_sampled(model, currents(levels), hold, s0=start.s, step=step, **options)
        miss = (path.frequency - target_frequency) / change
        return jnp.mean(jnp.sqrt(miss**2 + (band / 2) ** 2))  # `hypot` takes a maximum; see `support/bounds.py`

    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, iterations), eps=1e-5)
    levels, _ = descend(
        loss, jnp.full(segments, (final - low) / (high - low)), optimizer, iterations, lambda x: jnp.clip(x, 0, 1)
    )
    waveform = Steps(
        hold * np.arange(segments + 1),
        np.append(np.clip(np.asarray(jax.device_get(currents(levels)), float), low, high), final),
    )
    design = Design(waveform, final, settles(waveform), baseline)
    if not design.settling_time < baseline:
        warn("The designed waveform settles no faster than a step. Widen the bounds, or raise `iterations`.")
    return design


def _span(model: Model, options: SignOptions) -> str:
    return "{:.4g} and {:.4g} A/m²".format(*map(float, model.critical_currents(**options)))


def _current_for(model: Model, frequency: float, options: SignOptions) -> float:
    onset, limit = map(float, model.critical_currents(**options))
    ends = onset, limit - 1e-4 * (limit - onset)

    def steady(current: float) -> float:
        return float(model.steady_state(current, **options).frequency)

    lowest, highest = sorted(map(steady, ends))
    require(
        "target_frequency",
        frequency,
        f"that of a steady orbit, from {lowest:.5g} to {highest:.5g} Hz",
        lambda f: (f > lowest) & (f < highest),
    )
    return float(scipy.optimize.brentq(lambda current: steady(current) - frequency, *ends, rtol=1e-7))
