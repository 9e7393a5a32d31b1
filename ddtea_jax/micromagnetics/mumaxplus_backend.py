"""The mumax+ back end, for NVIDIA GPUs."""

import functools
import importlib
import importlib.util
import subprocess
import sys
from collections.abc import Callable
from types import ModuleType

import numpy as np

from ..devices.device import Device, factors, polarizer_direction
from ..devices.grid import Grid
from ..devices.layout import Layout
from ..drives.drive import Drive, sample_drive
from ..drives.pushes import Push, as_flat, oersted
from ..support.constants import CURRENT_UNIT, GAMMA
from ..support.errors import DDTEAError
from .backend import SAMPLE_INTERVAL, Frames, State
from .energy import TERMS

_PROBE = "import mumaxplus as m; m.Ferromagnet(m.World((1e-9, 1e-9, 1e-9)), m.Grid((2, 2, 1)))"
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


def _on_the_grid(push: Callable[[Device, Layout], Push], device: Device, grid: Grid) -> np.ndarray:
    """The field of a push that does not depend on m."""
    layout = Layout.of(device, grid)
    return np.asarray(layout.unflatten(as_flat(push(device, layout).field(layout.inside), layout)), float)


def _interpolate(clock: np.ndarray, forcing: np.ndarray, t: float, column: int) -> float:
    return float(np.interp(t, clock, forcing[:, column]))


class MumaxPlusBackend:
    """mumax+'s adaptive solver. Its single-precision clock restarts at every sample, and Python keeps the time."""

    def __init__(
        self, device: Device, grid: Grid, drive: Drive, state: State, *, temperature: float = 0.0, seed: int = 0
    ) -> None:
        if temperature:
            raise DDTEAError("Thermal runs need --backend jax: mumax+'s noise cannot be resumed from a checkpoint.")
        mumaxplus = _import_mumaxplus()
        self.drive = drive
        self.clock = np.linspace(0, SAMPLE_INTERVAL, _POINTS)
        self.forcing = np.zeros((_POINTS, 4))
        self.world = mumaxplus.World(grid.cell_size)
        # The geometry is our own mask, so that mumax+'s origin, the centre of its first cell, never matters.
        self.magnet = mumaxplus.Ferromagnet(
            self.world, mumaxplus.Grid(grid.cells), geometry=np.ascontiguousarray(grid.mask)
        )

        def material(name: str) -> float | np.ndarray:
            value = float(getattr(device, name))
            return (
                np.ascontiguousarray(value * factors(device, grid, name)[None])
                if name in dict(device.variations)
                else value
            )

        _assign(
            self.magnet,
            msat=material("saturation_magnetization"),
            aex=material("exchange_stiffness"),
            alpha=float(device.damping),
            gamma=GAMMA,
            enable_zhang_li_torque=False,
            enable_slonczewski_torque=True,
            pol=float(device.spin_polarization),
            Lambda=float(device.slonczewski_lambda),
            epsilon_prime=float(device.epsilon_prime),
            fixed_layer=tuple(polarizer_direction(device).tolist()),
            fixed_layer_on_top=device.fixed_layer == "top",
            ku1=material("anisotropy"),
            anisU=tuple(np.divide(device.anisotropy_axis, np.linalg.norm(device.anisotropy_axis)).tolist()),
            free_layer_thickness=float(device.thickness),
            magnetization=np.ascontiguousarray(state["m"]),
        )
        # Time terms pile up, so each is added once, and reads the table of the present sample.
        # They must not refer to this object, or the world that holds them could never be freed.
        now, bias = functools.partial(_interpolate, self.clock, self.forcing), device.bias_field
        self.magnet.jcur.add_time_term(lambda t: (0.0, 0.0, now(t, 0)))
        if any(device.bias_field) or any(b is not None for b in (drive.bx, drive.by, drive.bz)):
            self.magnet.bias_magnetic_field.add_time_term(lambda t: tuple(bias[i] + now(t, i + 1) for i in range(3)))
        if device.oersted:
            profile = _on_the_grid(oersted, device, grid) / CURRENT_UNIT
            self.magnet.bias_magnetic_field.add_time_term(lambda t: (now(t, 0),) * 3, np.ascontiguousarray(profile))

    def _start_sample(self, forcing: np.ndarray) -> None:
        self.forcing[:] = forcing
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
        for forcing in sample_drive(self.drive, (sample + np.arange(count))[:, None] * SAMPLE_INTERVAL + self.clock):
            self._start_sample(forcing)
            # mumax+ ends early if its error control rejects the last step.
            while (left := SAMPLE_INTERVAL - self.world.timesolver.time) > 1e-5 * SAMPLE_INTERVAL:
                self.world.timesolver.run(left)
            frames.append(self._frame())
        m, energies = zip(*frames, strict=True)
        return Frames(np.stack(m), np.array(energies, float))

    def state(self) -> State:
        return {"m": self._frame()[0]}
