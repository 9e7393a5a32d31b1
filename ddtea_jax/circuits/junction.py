"""What a laboratory reads from a junction: its resistance, its voltage, and the power that it sends into a load."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..devices.device import Device, polarizer_azimuth, polarizer_direction
from ..drives.drive import DriveLike, as_drive
from ..drives.waveforms import Sine
from ..dynamics.predict import predict
from ..dynamics.trajectory import Trajectory
from ..support.batching import as_floats
from ..support.errors import DDTEAError, is_traced, require, require_duration, require_kind
from ..support.numerics import ratio_where, safe_sqrt
from ..thiele.coefficients import require_polar
from ..thiele.model import Model
from ..thiele.oscillator import Orientation


def require_junction(device: Device) -> None:
    if not is_traced(device) and not (np.all(device.resistance) and np.all(device.tmr)):
        raise DDTEAError(
            "The model's device has no resistance and TMR. Add them by model.with_junction(resistance=..., tmr=...), "
            "by --resistance and --tmr, or under [junction] in the configuration."
        )


def alignment(
    model: Model, s: Any, current: Any, polarity: Any, chirality: Any, orientation: Orientation | None = None
) -> tuple[Any, Any]:
    """⟨m⟩·p = a + b sin(φ_p − φ) on the orbit s: the pair (a, b)."""
    own_polarity, (in_plane, z), *_ = orientation or Orientation.of(model)
    m_phi = model.m_phi(s)
    if model.device.oersted and "m_phi" in model.oersted_slopes:
        m_phi = m_phi + chirality * current * model.oersted_slopes["m_phi"](s)
    return z * model.m_z(s) * polarity * own_polarity, in_plane * chirality * s * m_phi


def mapped_alignment(model: Model, path: Trajectory, p: Any, current: Any = 0.0) -> Array:
    """⟨m⟩·p along a path, for a model with maps."""
    maps: Any = model.maps
    x, y = path.s * jnp.cos(path.phi), path.s * jnp.sin(path.phi)
    flipped, mirrored = path.polarity[..., None] * model.polarity, path.chirality[..., None] * model.chirality
    mx, my = (
        mirrored * maps(name, x, y) + model.device.oersted * current * maps(f"{name}_slope", x, y)
        for name in ("m_x", "m_y")
    )
    return p[0] * mx + p[1] * my + p[2] * flipped * maps("m_z", x, y)


def conductance_swing(device: Device) -> Any:
    """η = TMR/(2 + TMR)."""
    return device.tmr / (2 + device.tmr)


def resistance_at(device: Device, m_dot_p: Any) -> Any:
    """R = R_P (1 + η)/(1 + η ⟨m⟩·p): the conductance is linear in ⟨m⟩·p."""
    eta = conductance_swing(device)
    return device.resistance * (1 + eta) / (1 + eta * m_dot_p)


def _along(model: Model, drive: DriveLike, path: Trajectory) -> tuple[Array, Array]:
    """The current in A and the resistance in Ω, along a path."""
    require_kind("model", model, Model)
    require_kind("path", path, Trajectory)
    require_junction(device := model.device)
    # Time goes first, so that a batch of models broadcasts.
    density = jnp.broadcast_to(as_drive(drive).current(path.t), path.s.shape)
    s, phi, density = (jnp.moveaxis(values, -1, 0) for values in (path.s, path.phi, density))
    cos, sin = polarizer_azimuth(device)
    if model.maps is None:
        mean, swing = alignment(model, s, density, path.polarity[None], path.chirality[None])
        m_dot_p = mean + swing * (sin * jnp.cos(phi) - cos * jnp.sin(phi))
    else:
        m_dot_p = jnp.moveaxis(
            mapped_alignment(model, path, polarizer_direction(device), jnp.moveaxis(density, 0, -1)), -1, 0
        )
    ohms = resistance_at(device, m_dot_p)
    return jnp.moveaxis(density * device.area, 0, -1), jnp.moveaxis(ohms, 0, -1)


def resistance(model: Model, drive: DriveLike, path: Trajectory) -> Float[Array, "*batch times"]:
    """R = R_P (1 + η)/(1 + η ⟨m⟩·p) in Ω, along the `path` that `predict` gave for `drive`; η = TMR/(2 + TMR)."""
    return _along(model, drive, path)[1]


def voltage(model: Model, drive: DriveLike, path: Trajectory) -> Float[Array, "*batch times"]:
    """V = I R across the junction in volts, along the `path` that `predict` gave for `drive`.

    A load Z behind a bias tee gets the share Z/(R + Z) of its alternating part: see `emission_spectrum`.
    """
    amperes, ohms = _along(model, drive, path)
    return amperes * ohms


class Emission(eqx.Module):
    """A steady oscillator as a spectrum analyser and a voltmeter see it.

    Attributes:
        frequency: in Hz.
        power: of the fundamental in the load, in W. Below the threshold it is zero: thermal emission is left out.
        linewidth: the full width at half maximum, in Hz. It is NaN just above the threshold, where theory fails.
        voltage: the direct voltage across the junction, in V.
        s, status: as in a steady state.
    """

    frequency: Array
    power: Array
    linewidth: Array
    voltage: Array
    s: Array
    status: Array


def emission(
    model: Model,
    current: ArrayLike,
    *,
    temperature: ArrayLike = 300.0,
    load: ArrayLike = 50.0,
    polarity: ArrayLike | None = None,
    chirality: ArrayLike | None = None,
) -> Emission:
    """The steady orbit's signal: P = ½ (I R₁)² Z/(R + Z)², where R₁ is the resistance's first harmonic.

    The linewidth is that of auto-oscillator theory. It passes from a Lorentzian's to a Gaussian's as it outgrows the
    orbit's relaxation rate.

    Args:
        current: J in A/m², or an array of them. `model.device.current_density` converts amperes.
        temperature: in K.
        load: Z, in Ω, behind a bias tee.

    Returns:
        An `Emission`, whose fields have the shape of the batch.

    Example:
        >>> model = dd.load_model("paper").with_junction(resistance=50, tmr=1.0)
        >>> print(f"{dd.emission(model, model.device.current_density(-2.2e-3)).frequency / 1e6:.0f} MHz")
        478 MHz
    """
    require_kind("model", model, Model)
    require_junction(device := model.device)
    require_polar(model, "emission")
    require("temperature", temperature, "in K and not negative", lambda t: t >= 0)
    require("load", load, "a positive resistance in ohms", lambda z: z > 0)
    state, current = model.steady_state(current, polarity=polarity, chirality=chirality), as_floats(current)
    signs = (
        as_floats(own if given is None else given)
        for given, own in ((polarity, model.polarity), (chirality, model.chirality))
    )
    mean, swing = alignment(model, state.s, current, *signs)
    # The Fourier series of 1/(1 + e sin φ).
    eta = conductance_swing(device)
    e = eta * swing / (1 + eta * mean)
    root = jnp.sqrt(1 - e**2)
    ohms = resistance_at(device, mean) / root
    amperes, harmonic = current * device.area, 2 * ohms * e / (1 + root)

    lorentzian, rate = state.linewidth_per_kelvin * temperature, state.relaxation_rate
    direct = lorentzian / (1 + state.nonlinearity**2)
    shifted = lorentzian - direct  # from the orbit's size, which changes slowly enough to freeze into a Gaussian
    width = direct + shifted / safe_sqrt(1 + ratio_where(rate > 0, math.pi * shifted / (4 * math.log(2)), rate))
    width = jnp.where(state.s == 0, rate / math.pi, jnp.where(direct < rate / (4 * math.pi), width, jnp.nan))
    power = (amperes * harmonic) ** 2 / 2 * load / (ohms + load) ** 2
    return Emission(state.frequency, power, width, amperes * ohms, state.s, state.status)


def diode_voltage(
    model: Model,
    frequency: ArrayLike,
    amplitude: ArrayLike,
    *,
    bias: ArrayLike = 0.0,
    duration: float = 1e-6,
    polarity: int | None = None,
    chirality: int | None = None,
) -> Float[Array, "*batch"]:
    """The spin-diode voltage in V: how much ⟨I R⟩ changes when a radio-frequency current is added to a bias.

    Args:
        frequency, amplitude, bias: J = bias + amplitude · sin(2π frequency t), in A/m² and Hz. They broadcast.
        duration: in s. The mean is over its second half, so the first must outlast the transient.

    Returns:
        The voltages, which are NaN where the core leaves the valid range.

    Example:
        >>> model = dd.load_model("feb_junction")
        >>> dd.diode_voltage(model, np.linspace(200e6, 300e6, 5), model.device.current_density(0.1e-3)).shape
        (5,)
    """
    require_kind("model", model, Model)
    require_junction(model.device)
    require_polar(model, "diode_voltage")
    require_duration("duration", duration)
    require("frequency", frequency, "in Hz, with 20 periods or more in the duration", lambda f: f * duration >= 20)
    if is_traced(frequency):
        raise DDTEAError("The frequencies set the sampling, so they must be constants. Do not pass them through jit.")
    options: dict[str, Any] = {"polarity": polarity, "chirality": chirality}
    times = np.append(0, np.linspace(duration / 2, duration, math.ceil(4 * np.max(frequency) * duration)))
    window = np.append(0, np.hanning(len(times) - 1))
    frequency, amplitude, bias = jnp.broadcast_arrays(*map(as_floats, (frequency, amplitude, bias)))
    drive = Sine(bias[None], jnp.stack([amplitude, 0 * amplitude]), frequency[None])  # with it, and without
    s0 = model.steady_state(bias[None], **options).s
    path = predict(model, drive, times, s0=s0, step=(times[-1] - times[-2]) / 2, **options)
    driven, quiet = jnp.where(path.valid, voltage(model, drive, path), jnp.nan) @ (window / window.sum())
    return driven - quiet
