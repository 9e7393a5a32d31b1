"""A device in magnum.np, in float32. It has our cells, and runs its local terms under `torch.compile`."""

import math

import jax
import magnumnp
import numpy as np
import torch
from scipy import constants

import ddtea_jax as dd

from .vortex_states import core_position

_TIGHT_TOLERANCE = 1e-6
_PHASE_STEP = 2.7  # ω dt of the fastest spin wave; RK4 is stable up to 2.83
_TIME_UNIT = 1e-9  # s, of its interface to torchdiffeq

magnumnp.set_log_level(40)
torch.set_default_dtype(torch.float32)


def highest_frequency(device: dd.Device) -> float:
    """Of the spin waves on the mesh, in rad/s: the largest exchange field plus μ0 Ms, times γ."""
    laplacian = 0.0
    for count, size in zip(device.cells, device.grid.cell_size, strict=True):
        laplacian += (2 / size * math.sin(math.pi * (count - 1) / (2 * count))) ** 2
    exchange_field = 2 * device.exchange_stiffness / device.saturation_magnetization * laplacian
    return device.gamma * (exchange_field + constants.mu_0 * device.saturation_magnetization)


class MagnumDot:
    """Exchange, demagnetisation and Slonczewski's torque of a `current` in A/m², starting from `m`."""

    def __init__(self, device: dd.Device, m: np.ndarray, current: float) -> None:
        torch.compiler.reset()  # or a second mesh would get code for any shape, which is slower
        self.device = device
        self.start = torch.tensor(m.T, dtype=torch.float32).contiguous()
        mask = torch.tensor(device.grid.mask.T[..., None], dtype=torch.float32).contiguous()
        self.state = magnumnp.State(magnumnp.Mesh(device.cells, device.grid.cell_size))
        self.state.material = {
            "Ms": device.saturation_magnetization * mask,
            "A": device.exchange_stiffness * mask,
            "alpha": device.damping,
            "P": device.spin_polarization,
            "Lambda": 1.0,
            "epsilon_prime": 0.0,
            "mp": [0.0, 0.0, 1.0],
            "d": device.thickness,
            "J": current,
        }
        self.terms = [magnumnp.DemagField(), magnumnp.ExchangeField(), magnumnp.SpinTorqueSlonczewski()]

    def by_fixed_steps(self, duration: float) -> jax.Array:
        """Its fastest solver: RK4 near the limit of stability, which needs fewer fields than its adaptive ones."""
        steps = math.ceil(duration * highest_frequency(self.device) / _PHASE_STEP)
        options = {"step_size": duration / steps / _TIME_UNIT}
        solver = magnumnp.LLGSolver(self.terms, solver=magnumnp.TorchDiffEq, method="rk4", options=options)
        return self._final_core(solver, duration)

    def by_tight_tolerance(self, duration: float) -> jax.Array:
        """Its default solver, which takes adaptive Runge-Kutta-Fehlberg steps."""
        solver = magnumnp.LLGSolver(self.terms, atol=_TIGHT_TOLERANCE, rtol=_TIGHT_TOLERANCE)
        return self._final_core(solver, duration)

    def _final_core(self, solver: magnumnp.LLGSolver, duration: float) -> jax.Array:
        """The core's x and y after the `duration`, in radii."""
        self.state.t = 0.0
        self.state.m = self.start.clone()
        solver.step(self.state, duration)
        return core_position(self.state.m.cpu().numpy().T, self.device.grid, self.device.radius)
