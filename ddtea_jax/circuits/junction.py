"""What a laboratory reads from a junction: its resistance, its voltage, and the power that it sends into a load."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..devices.device import Device
from ..devices.torques import is_uniformly_driven, polarizer_azimuth, polarizer_tilt
from ..drives.drive import Drive, DriveLike, as_drive, drive_of, waveforms_of
from ..drives.waveforms import Sine
from ..dynamics.predict import predict
from ..dynamics.trajectory import Trajectory
from ..support.arrays import Floats, Scalar, as_floats
from ..support.batching import map_batch, numbers
from ..support.compilation import jit_unoptimised_if
from ..support.constants import CURRENT_UNIT
from ..support.errors import DDTEAError, is_traced, require, require_duration, require_kind
from ..support.numerics import ratio_where, safe_sqrt, tree_where
from ..support.platforms import computing_on_the_device_for
from ..support.small import Vector, inner
from ..thiele.equilibrium import with_derivatives
from ..thiele.model import (
    Model,
    equation_of,
    free_frequency,
    input_ranges,
    is_cheap,
    prepared,
    steady_state_and_orbits,
)
from ..thiele.orbits import SteadyOrbit, steady_size, turn
from ..thiele.ranges import checked_drive
from ..thiele.steady import SteadyState

_HIGHEST_GYRATION = 3e9  # Hz, in any dot
_HARMONICS = 8  # of the gyration, that count in the resistance


def require_junction(device: Device) -> None:
    if not is_traced(device) and not (np.all(device.resistance) and np.all(device.tmr)):
        raise DDTEAError(
            "The model's device has no resistance and TMR. Add them by model.with_junction(resistance=..., tmr=...), "
            "by --resistance and --tmr, or under [junction] in the configuration."
        )


class Junction(NamedTuple):
    """The electrical side of a device."""

    mean_resistance: Scalar  # R_P (1 + η), in Ω
    swing: Scalar  # η = TMR/(2 + TMR)
    polarizer: Vector  # the weights of `Equation.readout` in ⟨m·p⟩
    amperes: Scalar  # at 1 in the scale of J

    @classmethod
    def of(cls, device: Device) -> "Junction":
        eta, (in_plane, upright) = device.tmr / (2 + device.tmr), polarizer_tilt(device)
        uniform = *(in_plane * part for part in polarizer_azimuth(device)), upright, 0.0
        polarizer = uniform if is_uniformly_driven(device) else (0.0, 0.0, 0.0, 1.0)
        return cls(device.resistance * (1 + eta), eta, polarizer, device.area * CURRENT_UNIT)

    def ohms(self, readout: Vector) -> Array:
        """R = R_P (1 + η)/(1 + η ⟨m⟩·p): the conductance is linear in ⟨m⟩·p."""
        return jnp.asarray(self.mean_resistance / (1 + self.swing * inner(self.polarizer, readout)))


class _Samples(eqx.Module):
    coordinates: Sequence[Floats] = eqx.field(metadata={"rank": 1})  # in SI units
    t: Floats = numbers(rank=1)


class Signals(NamedTuple):
    """Along a path, in SI units."""

    observables: dict[str, Array]
    amperes: Array
    ohms: Array


@jax.jit
def _along(models: Model, drives: Drive, samples: _Samples) -> Signals:
    def of_one(member: tuple[Model, Drive, _Samples]) -> Signals:
        model, drive, samples = member
        equation, device = equation_of(model), model.device
        junction = Junction.of(device)

        def at(t: Floats, coordinates: Vector) -> Signals:
            u = equation.inputs(waveforms_of(drive), jnp.asarray(t))
            measured = [value / one.scale(device) for value, one in zip(coordinates, model.coordinates, strict=True)]
            q = equation.undeformed(measured, u)
            readout = equation.readout(q, u)
            found = {}
            for observable in model.texture.observables:
                (value,) = equation.basis.evaluate(observable.name, q, u)
                found[observable.name] = jnp.asarray(value * observable.scale(device))
            found |= zip(("mx", "my", "mz"), jnp.array(readout[:3], float), strict=True)
            return Signals(found, jnp.asarray(u["J"] * junction.amperes), junction.ohms(readout))

        return jax.vmap(at)(samples.t, samples.coordinates)

    return map_batch(of_one, (models, drives, samples))


def read_out(model: Model, drive: DriveLike, path: Trajectory) -> Signals:
    """They are NaN while the path has a polarity that this model does not describe."""
    require_kind("model", model, Model)
    require_kind("path", path, Trajectory)
    coordinates = path.coordinates
    samples = _Samples([coordinates[one.name] for one in model.coordinates], path.t)
    drive, ranges = as_drive(drive), input_ranges(model)
    if is_traced((drive, path.t)):  # then an input that the model lacks cannot be shown to be idle
        drive = drive_of({name: waveform for name, waveform in waveforms_of(drive).items() if name in ranges.inputs})
    drive = checked_drive(drive, path.t, ranges)
    polarity, chirality = (sign if is_traced(sign) else np.asarray(sign) for sign in (path.polarity, path.chirality))
    first = _along(prepared(model, polarity, chirality), drive, samples)
    if path.polarities is None:
        return first
    if not (is_traced(model) or np.all(model.expansion.holds_for(model.device, "polarity"))):
        return jax.tree.map(
            lambda values: jnp.where(path.polarities == path.polarity[..., None], values, jnp.nan), first
        )
    other = _along(prepared(model, -path.polarity, path.chirality), drive, samples)
    return tree_where(path.polarities == path.polarity[..., None], first, other)


def observables(model: Model, drive: DriveLike, path: Trajectory) -> dict[str, Float[Array, "*batch times"]]:
    """⟨m⟩ as "mx", "my" and "mz", and any others of the texture, along the `path` that `predict` gave for `drive`."""
    return read_out(model, drive, path).observables


def resistance(model: Model, drive: DriveLike, path: Trajectory) -> Float[Array, "*batch times"]:
    """R = R_P (1 + η)/(1 + η ⟨m⟩·p) in Ω, along the `path` that `predict` gave for `drive`; η = TMR/(2 + TMR)."""
    _, _, ohms = read_out(model, drive, path)
    require_junction(model.device)
    return ohms


def voltage(model: Model, drive: DriveLike, path: Trajectory) -> Float[Array, "*batch times"]:
    """V = I R across the junction in volts, along the `path` that `predict` gave for `drive`.

    A load Z behind a bias tee gets the share Z/(R + Z) of its alternating part: see `emission_spectrum`.
    """
    _, amperes, ohms = read_out(model, drive, path)
    require_junction(model.device)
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


@jit_unoptimised_if(is_cheap)
def _steady_signal(models: Model, currents: Floats, orbits: SteadyOrbit) -> tuple[Array, Array, Array]:
    """The current in A, the mean resistance, and the amplitude of its first harmonic."""

    def of_one(member: tuple[Model, Floats, SteadyOrbit]) -> tuple[Array, Array, Array]:
        model, current, found = member
        equation, junction = equation_of(model).ready_for(["J"]), Junction.of(model.device)
        j = jnp.asarray(current) / CURRENT_UNIT
        u = {"J": j}
        if not model.expansion.has_orbits:
            ohms = junction.ohms(equation.readout(list(with_derivatives(equation, u, found.centre)), u))
            return j * junction.amperes, ohms, 0 * ohms
        orbit = turn(equation, steady_size(equation, j, found), j, found.centre)
        ohms = jax.vmap(lambda *q: junction.ohms(equation.readout(q, u)))(orbit.x, orbit.y)
        cosine, sine = (orbit.time_average((ohms - ohms[0]) * wave(orbit.phases)) for wave in (jnp.cos, jnp.sin))
        return j * junction.amperes, orbit.time_average(ohms), 2 * safe_sqrt(cosine**2 + sine**2)

    return map_batch(of_one, (models, currents, orbits))


@jax.jit
def _emission(state: SteadyState, signal: tuple[Array, Array, Array], temperature: Floats, load: Floats) -> Emission:
    amperes, ohms, harmonic = signal
    lorentzian, rate = state.linewidth_per_kelvin * temperature, state.relaxation_rate
    direct = lorentzian / (1 + state.nonlinearity**2)
    shifted = lorentzian - direct  # from the orbit's size, which changes slowly enough to freeze into a Gaussian
    width = direct + shifted / safe_sqrt(1 + ratio_where(rate > 0, math.pi * shifted / (4 * math.log(2)), rate))
    width = jnp.where(state.s == 0, rate / math.pi, jnp.where(direct < rate / (4 * math.pi), width, jnp.nan))
    power = (amperes * harmonic) ** 2 / 2 * load / (ohms + load) ** 2
    return Emission(state.frequency, power, width, amperes * ohms, state.s, state.status)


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
    require_junction(model.device)
    require("temperature", temperature, "in K and not negative", lambda t: t >= 0)
    require("load", load, "a positive resistance in ohms", lambda z: z > 0)
    state, orbits = steady_state_and_orbits(model, current, polarity, chirality)
    model, currents = prepared(model, polarity, chirality), as_floats(current)
    with computing_on_the_device_for(model, currents):
        signal = _steady_signal(model, currents, orbits)
        return _emission(state, signal, as_floats(temperature), as_floats(load))


def _highest_gyration(model: Model) -> float:
    """A bound in Hz on the frequency of any of its orbits."""
    if is_traced(model):
        return _HIGHEST_GYRATION
    return 1.5 * float(np.max(free_frequency(model)))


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
    require_duration("duration", duration)
    require("frequency", frequency, "in Hz, with 20 periods or more in the duration", lambda f: f * duration >= 20)
    if is_traced(frequency):
        raise DDTEAError("The frequencies set the sampling, so they must be constants. Do not pass them through jit.")
    # The signal holds harmonics of the gyration too, and each mixes with the drive. None may alias to zero.
    highest = np.max(frequency) + _HARMONICS * _highest_gyration(model)
    times = np.append(
        0, np.linspace(duration / 2, duration, math.ceil(max(4 * np.max(frequency), highest / 2) * duration))
    )
    window = np.append(0, np.hanning(len(times) - 1) ** 2)  # Hann's alone lets nanovolts of the carrier through
    frequency, amplitude, bias = jnp.broadcast_arrays(*map(as_floats, (frequency, amplitude, bias)))
    drive = Sine(bias[None], jnp.stack([amplitude, 0 * amplitude]), frequency[None])  # with it, and without
    options: dict = {"polarity": polarity, "chirality": chirality}
    start: dict = (
        {"s0": model.steady_state(bias[None], **options).s} if model.expansion.has_orbits else {"start": "rest"}
    )
    path = predict(model, drive, times, step=(times[-1] - times[-2]) / 2, **start, **options)
    driven, quiet = jnp.where(path.valid, voltage(model, drive, path), jnp.nan) @ (window / window.sum())
    return driven - quiet
