"""A relaxed texture, where it is wanted."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..devices.device import Device
from ..devices.grid import Magnetization
from ..devices.layout import Flat, cross, normalized
from ..devices.symmetry import broken_symmetry
from ..support.errors import DDTEAError
from ..textures.rigid_vortex import RigidVortex
from ..textures.texture import Signs, Texture
from ..textures.tracking import Core, CoreStatus, track_core
from ..textures.vortex import Vortex, two_vortex_ansatz
from .llg import LLG
from .minima import ConstrainedSolver


@jax.jit
def descend(llg: LLG, m: Magnetization, duration: float, field: ArrayLike = 0.0) -> Magnetization:
    """Follow the steepest descent of the energy, dm/dτ = −m × (m × h), for τ = `duration`, with a further `field`."""
    step = 1.5 / llg.highest_frequency

    def downhill(_: int, m: Flat) -> Flat:
        m -= step * jnp.stack(cross(m, cross(m, llg.layout.per_moment(llg.energy.field(m)) + field)))
        return normalized(m)

    return llg.layout.unflatten(
        jax.lax.fori_loop(0, jnp.ceil(duration / step).astype(int), downhill, llg.layout.flatten(m))
    )


def require_vortex(device: Device, core: Core, polarity: int, s: float) -> None:
    """Say why relaxing a vortex at `s` did not leave one."""
    if core.polarity == polarity:
        return
    if polarity * device.bias_field[2] < 0 and core.polarity:
        raise DDTEAError(
            f"The bias field of {device.bias_field[2]:g} T reverses a core of polarity {polarity:+d}. "
            "Use the other polarity, or a weaker field."
        )
    fix = (
        f"a weaker bias field than {list(device.bias_field)} T" if any(device.bias_field) else "a wider or thicker dot"
    )
    raise DDTEAError(
        f"This dot holds no vortex at s = {s:g}: relaxing one left {CoreStatus(int(core.status)).meaning}. "
        f"Start nearer the centre, or use {fix}."
    )


def first_state(device: Device, texture: Texture, signs: Signs, s: float, *, from_rest: bool) -> np.ndarray:
    """At rest, or if it gyrates, `s` radii along x from there."""
    if texture == Vortex():
        return displaced_vortex(device, s, signs["polarity"], signs["chirality"], from_rest=from_rest)
    with jax.enable_x64(True):
        solver = ConstrainedSolver(device, texture, signs)
        m = solver.relaxed()
        if texture.gyrates and s:
            if (moved := solver.at(np.add(solver.measured(m), [s, 0]), m)) is None:  # type: ignore[arg-type]
                raise DDTEAError(f"This dot holds no {texture.name} at s = {s:g}. Start nearer the centre.")
            m = moved.m
        return np.asarray(solver.layout.unflatten(m))


def displaced_vortex(device: Device, s: float, polarity: int, chirality: int, *, from_rest: bool = False) -> np.ndarray:
    """A vortex at (sR, 0) whose core and spin waves have relaxed. `from_rest` counts s from where it would rest.

    The descent also pulls the core inwards, so it is kept short for a large s, and the ansatz is moved
    outwards until the core ends where it should.
    """
    if broken_symmetry(device):
        return _held_vortex(device, s, polarity, chirality, from_rest)
    grid = device.grid
    llg, start = LLG(device, grid), s
    for _ in range(4):
        ansatz = two_vortex_ansatz(device, grid, start, polarity, chirality)
        m = descend(llg, ansatz, 2 + 30 * (1 - s) ** 3)
        core = track_core(m, grid)
        require_vortex(device, core, polarity, s)
        reached = float(core.x) / device.radius
        if abs(reached - s) <= 5e-4 or reached <= 0:
            break
        start *= s / reached
    return np.asarray(m)


def _held_vortex(device: Device, s: float, polarity: int, chirality: int, from_rest: bool) -> np.ndarray:
    """A dot with no ansatz of its own is relaxed, and a field in the plane then pulls its core into place."""
    grid, radius = device.grid, device.radius
    llg, stiffness = LLG(device, grid), RigidVortex.of(device, polarity).k0
    pull = 2 / 3 * np.pi * device.saturation_magnetization * device.thickness * llg.field_unit
    relaxation = pull / stiffness * radius / device.exchange_length  # about the core's own time in this descent

    def relaxed(m: Magnetization, field: complex, duration: float) -> tuple[Magnetization, complex]:
        m = descend(llg, m, duration, np.array([field.real, field.imag, 0], np.float32)[:, None, None])
        require_vortex(device, core := track_core(m, grid), polarity, s)
        return m, complex(core.x, core.y) / radius

    m, core = relaxed(two_vortex_ansatz(device, grid, 0, polarity, chirality), 0j, 1.5 * relaxation)
    target, field = s + from_rest * core, 0j
    for _ in range(8):
        if abs(target - core) < 2e-3:
            break
        field += -1j * chirality * (target - core) * 0.8 * stiffness / pull
        m, core = relaxed(m, field, relaxation)
    return np.asarray(m)
