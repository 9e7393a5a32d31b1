"""The two micromagnetic back ends against each other, on a device's texture and under each of its inputs."""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..devices.device import Device
from ..drives.drive import Drive, drive_of
from ..drives.effective_fields import flows_through
from ..drives.inputs import INPUTS, inputs_of, scaled
from ..drives.waveforms import Sine
from ..micromagnetics.backend import SAMPLE_INTERVAL, Frames
from ..micromagnetics.initial import first_state
from ..micromagnetics.jax_backend import JaxBackend
from ..micromagnetics.llg import LLG
from ..micromagnetics.mumaxplus_backend import MumaxPlusBackend, require_mumaxplus
from ..micromagnetics.recorder import Recorder
from ..micromagnetics.run import coordinates_in
from ..support.errors import require_duration
from ..textures.texture import Signs, Texture
from ..textures.vortex import Vortex

LIMITS = {"s": 1e-3, "phase": 0.02, "energy": 1e-3, "effect": 0.03}
_START = 0.2  # radii from its equilibrium, for a texture that gyrates
_FIELD = 2e-3  # T; each input is made as strong as this field, unless the device has a range for it
_LONGEST_DRIVE = 0.5e-9  # s, within which no texture is driven out of its dot
_FRAMES = 25  # that are compared


class Disagreement(NamedTuple):
    """The largest differences along the runs.

    Attributes:
        s, phase: in an orbit's radius and angle; for another texture in its first and its second coordinate.
        effects: for each input, the difference between its effects on m in the two back ends, over that effect.
    """

    s: float
    phase: float  # rad
    energy: float  # relative
    effects: Mapping[str, float] = MappingProxyType({})
    names: tuple[str, str] = ("s", "phase")  # of what the first two measure

    @property
    def acceptable(self) -> bool:
        undriven = all(getattr(self, name) < LIMITS[name] for name in ("s", "phase", "energy"))
        return undriven and all(error < LIMITS["effect"] for error in self.effects.values())


def _torques(device: Device) -> Iterator[tuple[str, Device, str]]:
    """Each way in which an input acts: its label, a device that has only that one, and the input.

    mumax+ applies one torque at a time, and a weak part of an input's effect would hide beside a strong one.
    """
    quiet = device.replace(oersted=False)
    in_plane = ["Jx", "Jy"] if device.spin_hall_angle or device.nonadiabaticity else []
    for name in dict.fromkeys([*inputs_of(device), "Bz", *in_plane]):
        if name == "J":
            yield "J", quiet, name
            yield "J's Oersted field", device.replace(oersted=True, spin_polarization=0.0, epsilon_prime=0.0), name
        elif INPUTS[name].is_current:
            if flows_through(device):
                yield f"{name} by Zhang-Li torque", quiet.replace(spin_hall_angle=0.0), name
            if device.spin_hall_angle:
                yield f"{name} by spin-orbit torque", quiet.replace(nonadiabaticity=0.0), name
        else:
            yield name, quiet, name


def _strength(device: Device, name: str, m: np.ndarray) -> float:
    """The change of an input whose torque on m is about that of `_FIELD`, or 0 if it exerts none."""
    one = INPUTS[name]
    llg = LLG(device, device.grid, {name: np.ones(1)})
    flat = llg.layout.flatten(m)

    def rate(change: float) -> np.ndarray:
        forcing = scaled({name: np.asarray(one.undriven_value(device) + change)}, device)
        return np.asarray(llg.rate(flat, llg.with_applied(llg.demag_field(flat), forcing), forcing))

    field = np.linalg.norm(rate(one.scale) - rate(0.0), axis=0).max() * llg.field_unit
    if not field:
        return 0.0
    in_range = np.abs(np.subtract(dict(device.ranges).get(name, np.inf), one.undriven_value(device))).max() / 2
    return float(min(one.scale * _FIELD / field, in_range))


def _both(device: Device, drive: Drive, m: np.ndarray, duration: float) -> list[Frames]:
    """mumax+'s frames and ours, at even times."""
    samples, results = max(round(duration / SAMPLE_INTERVAL), 1), []
    step = max(samples // _FRAMES, 1)
    for kind in (MumaxPlusBackend, JaxBackend):
        backend = kind(device, device.grid, drive, {"m": m})
        blocks = (backend.advance(first, step) for first in range(0, samples - step + 1, step))
        m_of, energies = zip(*((block.m[-1], block.energies[-1]) for block in blocks), strict=True)
        results.append(Frames(np.array(m_of), np.array(energies)))
    return results


def _path_difference(device: Device, texture: Texture, runs: list[Frames]) -> dict[str, float]:
    t = SAMPLE_INTERVAL * np.arange(len(runs[0].m))
    tables = [Recorder(device, device.grid, texture, None).record(t, {}, frames).table for frames in runs]
    theirs, ours = (coordinates_in(table, texture, device) for table in tables)
    if not texture.gyrates:
        first, second, *_ = np.abs(texture.wrapped(theirs - ours)).max(axis=0)
        return {one.name: float(error) for one, error in zip(texture.coordinates, (first, second), strict=False)}
    their_orbit, our_orbit = theirs[:, :2] @ [1, 1j], ours[:, :2] @ [1, 1j]  # X + iY
    in_radius = np.abs(their_orbit) - np.abs(our_orbit)
    weight = np.minimum(np.abs(our_orbit) / _START, 1)  # near the centre the phase means little
    in_phase = weight * np.angle(their_orbit / our_orbit)
    return {"s": float(np.abs(in_radius).max()), "phase": float(np.abs(in_phase).max())}


def compare_backends(
    device: Device, duration: float, texture: Texture | None = None, signs: Signs | None = None
) -> Disagreement:
    """Run both from one state: with no drive for `duration`, and then briefly under each input alone."""
    require_mumaxplus()  # before JAX takes the GPU, which in exclusive mode would lock the probe out
    require_duration("duration", duration)
    texture = texture or Vortex()
    texture.require_fits(device)
    m = first_state(device, texture, {"polarity": 1, "chirality": -1, **(signs or {})}, _START, from_rest=True)
    brief = min(duration, _LONGEST_DRIVE)
    idle = _both(device, Drive(), m, brief)
    free = idle if brief == duration else _both(device, Drive(), m, duration)
    pairs, effects = [free], {}
    for label, variant, name in _torques(device):
        if size := _strength(variant, name, m):
            waveform = Sine(INPUTS[name].undriven_value(device) + size, size / 2, 1 / brief)
            pairs.append(driven := _both(variant, drive_of({name: waveform}), m, brief))
            theirs, ours = (one.m - undriven.m for one, undriven in zip(driven, idle, strict=True))
            effects[label] = float(np.linalg.norm(theirs - ours) / np.linalg.norm(ours))
    (first, s), (second, phase) = _path_difference(device, texture, free).items()
    energy = max(
        np.abs(a.energies - b.energies).sum(axis=1).max() / np.abs(b.energies).sum(axis=1).max() for a, b in pairs
    )
    return Disagreement(s, phase, float(energy), effects, (first, second))
