"""A device in NeuralMag's JAX back end, in float32. Its magnetisation lives on nodes, the corners of our cells."""

from collections.abc import Callable

import jax
import neuralmag as nm
import numpy as np

import ddtea_jax as dd

from .vortex_states import core_position

TOLERANCES = (1e-4, 1e-5, 1e-6)  # stability limits its steps, so a looser one gains nothing
TIGHT_TOLERANCE = 1e-7

nm.config.backend = "jax"
nm.config.dtype = "float32"
nm.logging.set_log_level("ERROR")


def sum_around_nodes(values: np.ndarray) -> np.ndarray:
    """Of values on cells, with the axes (..., nz, ny, nx). A single layer of cells gets a single layer of nodes."""
    axes = (-2, -1) if values.shape[-3] == 1 else (-3, -2, -1)
    for axis in axes:
        empty = np.zeros_like(values.take([0], axis))
        values = np.concatenate([empty, values], axis) + np.concatenate([values, empty], axis)
    return values


class NeuralMagDot:
    """Exchange, demagnetisation and a drive, starting from a magnetisation `m` on our cells.

    The `drive` returns a field in A/m. NeuralMag passes its arguments by name: any of `t`, `m` and `controls`.
    """

    def __init__(self, device: dd.Device, m: np.ndarray, drive: Callable[..., jax.Array], controls: np.ndarray) -> None:
        self.device = device
        self.nodes = dd.Grid(sum_around_nodes(device.grid.mask) > 0, device.grid.cell_size)
        dimensions = 2 if device.cells[2] == 1 else 3
        mesh = nm.Mesh(device.cells[:dimensions], device.grid.cell_size)

        self.state = state = nm.State(mesh)
        state.add_domain(1, device.grid.mask.T.reshape(mesh.n))
        state.material.Ms = float(device.saturation_magnetization)
        state.material.A = float(device.exchange_stiffness)
        state.material.alpha = float(device.damping)

        # Nodes outside the magnet stay zero, so that they do not move and the step control ignores them.
        summed = sum_around_nodes(m)
        unit = summed / np.where(self.nodes.mask, np.linalg.norm(summed, axis=0), 1)
        shape = (*(count + 1 for count in mesh.n), 3)
        state.m = nm.VectorFunction(state, tensor=state.tensor(unit.T.reshape(shape)))

        nm.ExchangeField().register(state, "exchange")
        nm.DemagField().register(state, "demag")
        nm.TotalField("exchange", "demag").register(state)  # with no drive, for `relax`
        state.controls = state.tensor(controls)
        state.h_drive = drive
        state.h_local = lambda h_exchange, h_drive: h_exchange + h_drive

    def relax(self) -> None:
        nm.LLGSolver(self.state).relax()

    def final_core(self, duration: float, tolerance: float) -> Callable[[jax.Array], jax.Array]:
        """The core's x and y after the `duration`, in radii, as a differentiable function of the controls.

        The solver is its fastest: Dormand and Prince's, with one demagnetising field a step and extrapolation between.
        """
        options = {"rtol": tolerance, "atol": tolerance, "max_steps": 8192}
        solver = nm.ExtrapolatedDemagLLGSolver(self.state, parameters=["controls"], **options)
        times = self.state.tensor([0, duration])

        @jax.jit
        def position(controls: jax.Array) -> jax.Array:
            m = solver.solve(times, controls).ys[-1]
            return core_position(m.T.reshape(3, *self.nodes.mask.shape), self.nodes, self.device.radius)

        return position
