"""The mumax+ back end, for NVIDIA GPUs."""

import functools
import importlib
import importlib.util
import math
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from ..devices.device import Device, factors
from ..devices.grid import Grid
from ..devices.layout import Layout
from ..devices.torques import current_profile, polarizer_on
from ..drives.drive import Drive, sample_drive, waveforms_of
from ..drives.effective_fields import as_flat, flows_through, oersted
from ..drives.inputs import FIELD, Inputs
from ..support.arrays import Scalar
from ..support.constants import CURRENT_UNIT
from ..support.errors import DDTEAError
from .backend import SAMPLE_INTERVAL, Frames, SolverState
from .energy import TERMS

if TYPE_CHECKING:
    from mumaxplus import Ferromagnet

_PROBE = "import mumaxplus as m; m.Ferromagnet(m.World((1e-9, 1e-9, 1e-9)), m.Grid((2, 2, 1)))"
Now = Callable[[str, float], float]  # an input's value at a time within the present sample

_APPLIED = {"J", "Jx", "Jy", *FIELD, "K", "D"}  # the inputs that `_add_torque` and `_add_fields` know
_POINTS = 21  # the drive is tabulated every 0.5 ps, because mumax+ calls Python for it at every stage


@functools.cache
def require_mumaxplus() -> None:
    """Check in another process that a magnet can be made: without a GPU, mumax+ ends the process that tries."""
    way_out = "Use --backend jax (backend='jax' in Python), which runs on any machine."
    if importlib.util.find_spec("mumaxplus") is None:
        raise DDTEAError(
            f"mumax+ is not installed: it comes with the extra [mumaxplus], and needs an NVIDIA GPU. {way_out}"
        )
    probe = subprocess.run(
        [sys.executable, "-c", _PROBE], capture_output=True, text=True, errors="replace", check=False
    )
    if probe.returncode:
        said = (probe.stderr or probe.stdout).strip().splitlines() or [f"exit code {probe.returncode}"]
        raise DDTEAError(f"mumax+ cannot start here; it needs an NVIDIA GPU and its driver ({said[-1]}). {way_out}")


def _import_mumaxplus() -> ModuleType:
    """mumax+ parses the command line as it is imported, so that is hidden from it."""
    arguments, sys.argv = sys.argv, sys.argv[:1]
    try:
        return importlib.import_module("mumaxplus")
    finally:
        sys.argv = arguments


def _assign(target: object, **values: object) -> None:
    """Set properties, and fail on an unknown one: mumax+ would accept it and do nothing."""
    for name, value in values.items():
        if not isinstance(getattr(type(target), name, None), property):
            raise DDTEAError(
                f"This mumax+ has no {type(target).__name__}.{name}. Install version 1.2, or use --backend jax."
            )
        setattr(target, name, value)


def _on_the_grid(parts: Sequence[Scalar | None], layout: Layout) -> np.ndarray:
    field = as_flat([0.0 if part is None else part for part in parts], layout)
    return np.ascontiguousarray(layout.unflatten(field), float)


def _now(clock: np.ndarray, inputs: Inputs, name: str, t: float) -> float:
    return float(np.interp(t, clock, inputs[name])) if name in inputs else 0.0


def _material(device: Device, grid: Grid, name: str) -> float | np.ndarray:
    value = float(getattr(device, name))
    return np.ascontiguousarray(value * factors(device, grid, name)[None]) if name in dict(device.variations) else value


def _only_torque(device: Device, drive: Drive) -> str:
    """mumax+ applies one torque at a time, and would drop a second one in silence."""
    in_plane = drive.jx is not None or drive.jy is not None
    acting = {
        "Slonczewski": drive.current._bound() > 0,
        "Zhang-Li": in_plane and flows_through(device),
        "spin-orbit": in_plane and device.spin_hall_angle,
    }
    torques = [name for name, acts in acting.items() if acts] or ["Slonczewski"]
    if len(torques) > 1:
        raise DDTEAError(
            f"mumax+ applies only one torque, and this drive has the {' and the '.join(torques)} torque. "
            "Use --backend jax (backend='jax' in Python)."
        )
    return torques[0]


def _add_torque(magnet: "Ferromagnet", device: Device, layout: Layout, torque: str, now: Now) -> None:
    _assign(
        magnet,
        enable_zhang_li_torque=torque == "Zhang-Li",
        enable_slonczewski_torque=torque != "Zhang-Li",
        pol=float(device.spin_polarization),
        xi=float(device.nonadiabaticity),
        Lambda=float(device.slonczewski_lambda),
        epsilon_prime=float(device.epsilon_prime),
        fixed_layer_on_top=device.fixed_layer == "top",
        free_layer_thickness=float(device.free_layer_thickness or device.thickness),
    )
    if torque == "Zhang-Li":
        magnet.jcur.add_time_term(lambda t: (now("Jx", t), now("Jy", t), 0.0))
    elif torque == "spin-orbit":  # as Slonczewski's, from a fixed layer that turns with the current
        angle, thickness = float(device.spin_hall_angle), float(device.thickness)
        _assign(magnet, pol=1.0, Lambda=1.0, epsilon_prime=0.0, fixed_layer_on_top=True, free_layer_thickness=thickness)
        magnet.fixed_layer.add_time_term(lambda t: (-now("Jy", t), now("Jx", t), 0.0))
        magnet.jcur.add_time_term(lambda t: (0.0, 0.0, angle * math.hypot(now("Jx", t), now("Jy", t))))
    else:
        profile = current_profile(device, layout)
        _assign(magnet, fixed_layer=_on_the_grid(polarizer_on(device, layout), layout))
        weights = _on_the_grid([1.0 if profile is None else profile] * 3, layout)
        magnet.jcur.add_time_term(lambda t: (0.0, 0.0, now("J", t)), weights)


def _add_fields(magnet: "Ferromagnet", device: Device, layout: Layout, given: Iterable[str], now: Now) -> None:
    bias, anisotropy, dmi = device.bias_field, float(device.anisotropy), float(device.dmi)
    if any(bias) or set(FIELD) & set(given):
        magnet.bias_magnetic_field.add_time_term(
            lambda t: tuple(b + now(n, t) for b, n in zip(bias, FIELD, strict=True))
        )
    if device.oersted:
        profile = _on_the_grid(oersted(device, layout).value, layout) / CURRENT_UNIT
        magnet.bias_magnetic_field.add_time_term(lambda t: (now("J", t),) * 3, profile)
    if "K" in given:
        weights = np.broadcast_to(dict(device.variations).get("anisotropy", 1.0), (1, *layout.mask.shape))
        magnet.ku1.add_time_term(lambda t: now("K", t) - anisotropy, np.ascontiguousarray(weights))
    if dmi or "D" in given:
        _assign(magnet, enable_openbc=True)  # which drops a missing neighbour, as we do
        magnet.dmi_tensor.set_interfacial_dmi(dmi)
    if "D" in given:
        for component in (magnet.dmi_tensor.xxz, magnet.dmi_tensor.yyz):
            component.add_time_term(lambda t: now("D", t) - dmi)


class MumaxPlusBackend:
    """mumax+'s adaptive solver. Its single-precision clock restarts at every sample, and Python keeps the time."""

    def __init__(
        self, device: Device, grid: Grid, drive: Drive, state: SolverState, *, temperature: float = 0.0, seed: int = 0
    ) -> None:
        if temperature:
            raise DDTEAError("Thermal runs need --backend jax: mumax+'s noise cannot be resumed from a checkpoint.")
        if unknown := waveforms_of(drive).keys() - _APPLIED:
            raise DDTEAError(
                f"The mumax+ back end cannot apply {min(unknown)}. Use --backend jax (backend='jax' in Python)."
            )
        torque, mumaxplus = _only_torque(device, drive), _import_mumaxplus()
        self.drive = drive
        self.clock = np.linspace(0, SAMPLE_INTERVAL, _POINTS)
        self.inputs: Inputs = {}
        self.world = mumaxplus.World(grid.cell_size)
        # The geometry is our mask, so that mumax+'s origin, the centre of its first cell, never matters.
        self.magnet = mumaxplus.Ferromagnet(
            self.world, mumaxplus.Grid(grid.cells), geometry=np.ascontiguousarray(grid.mask)
        )
        _assign(
            self.magnet,
            msat=_material(device, grid, "saturation_magnetization"),
            aex=_material(device, grid, "exchange_stiffness"),
            alpha=float(device.damping),
            gamma=float(device.gamma),
            ku1=_material(device, grid, "anisotropy"),
            anisU=tuple(np.divide(device.anisotropy_axis, np.linalg.norm(device.anisotropy_axis)).tolist()),
            magnetization=np.ascontiguousarray(state["m"]),
        )
        # Time terms pile up, so each is added once, and reads the table of the present sample.
        # They must not refer to this object, or the world that holds them could never be freed.
        now, layout = functools.partial(_now, self.clock, self.inputs), Layout.of(device, grid)
        _add_torque(self.magnet, device, layout, torque, now)
        _add_fields(self.magnet, device, layout, waveforms_of(drive), now)

    def _start_sample(self, inputs: Inputs) -> None:
        self.inputs.update(inputs)
        _assign(self.world.timesolver, time=0.0)

    def _frame(self) -> tuple[np.ndarray, list[float]]:
        magnet = self.magnet
        energies = [getattr(magnet, f"{name}_energy").eval() for name in TERMS]
        return np.asarray(magnet.magnetization.eval(), np.float32), energies

    def observe(self, sample: int) -> Frames:
        self._start_sample(sample_drive(self.drive, sample * SAMPLE_INTERVAL + self.clock))
        m, energies = self._frame()
        return Frames(m[None], np.array([energies], float))

    def advance(self, sample: int, count: int) -> Frames:
        frames = []
        inputs = sample_drive(self.drive, (sample + np.arange(count))[:, None] * SAMPLE_INTERVAL + self.clock)
        for row in range(count):
            self._start_sample({name: values[row] for name, values in inputs.items()})
            # mumax+ ends early if its error control rejects the last step.
            while (left := SAMPLE_INTERVAL - self.world.timesolver.time) > 1e-5 * SAMPLE_INTERVAL:
                self.world.timesolver.run(left)
            frames.append(self._frame())
        m, energies = zip(*frames, strict=True)
        return Frames(np.stack(m), np.array(energies, float))

    def state(self) -> SolverState:
        return {"m": self._frame()[0]}
