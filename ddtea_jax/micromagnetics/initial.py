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
from ..textures.texture import Signs, Texture, symmetry_of
from ..textures.tracking import Core, CoreStatus, track_core
from ..textures.vortex import Vortex, two_vortex_ansatz
from .llg import LLG
from .minima import ConstrainedSolver
from .resting import resting_state

_DESCENT_STEP = 1.5  # over the fastest rate; Euler's step is stable up to 2
_DESCENT_AT_THE_RIM, _DESCENT_AT_THE_CENTRE = 2, 30  # in 1/(γ μ0 Ms); the first relaxes the core, the second its waves
_ANSATZ_TRIES, _ANSATZ_MISS = 4, 5e-4  # to place a vortex in a disc within this many radii
_FIELD_TRIES, _FIELD_MISS = 8, 2e-3  # and in any other dot
_FIRST_RELAXATION = 1.5  # relaxation times, for the ansatz, which is further from its equilibrium than any later state
_FIELD_GAIN = 0.8  # of the field that would move a rigid vortex there; a real one is softer


@jax.jit
def descend(llg: LLG, m: Magnetization, duration: float, field: ArrayLike = 0.0) -> Magnetization:
    """Follow the steepest descent of the energy, dm/dτ = −m × (m × h), for τ = `duration`, with a further `field`."""
    step = _DESCENT_STEP / llg.highest_frequency

    def downhill(_: int, m: Flat) -> Flat:
        h = llg.layout.per_moment(llg.energy.field(m)) + field
        return normalized(m - step * jnp.stack(cross(m, cross(m, h))))

    steps = jnp.ceil(duration / step).astype(int)
    return llg.layout.unflatten(jax.lax.fori_loop(0, steps, downhill, llg.layout.flatten(m)))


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
        m, rest = resting_state(solver)
        displacement = symmetry_of(texture).displacement(len(rest), s)
        if displacement.any():
            if (moved := solver.minimum(rest + displacement, m)) is None:
                raise DDTEAError(f"This dot holds no {texture.name} at s = {s:g}. Start nearer the centre.")
            m = moved.m
        return np.asarray(solver.layout.unflatten(m))


def displaced_vortex(device: Device, s: float, polarity: int, chirality: int, *, from_rest: bool = False) -> np.ndarray:
    """A vortex at (sR, 0) whose core and spin waves have relaxed. `from_rest` counts s from where it would rest.

    The descent also pulls the core inwards, so it is kept short for a large s, and the ansatz is moved
    outwards until the core ends where it should.
    """
    if broken_symmetry(device):
        return _pulled_vortex(device, s, polarity, chirality, from_rest)
    grid = device.grid
    llg = LLG(device, grid)
    start = s
    duration = _DESCENT_AT_THE_RIM + _DESCENT_AT_THE_CENTRE * (1 - s) ** 3
    for _ in range(_ANSATZ_TRIES):
        ansatz = two_vortex_ansatz(device, grid, start, polarity, chirality)
        m = descend(llg, ansatz, duration)
        core = track_core(m, grid)
        require_vortex(device, core, polarity, s)
        reached = float(core.x) / device.radius
        if abs(reached - s) <= _ANSATZ_MISS or reached <= 0:
            break
        start *= s / reached
    return np.asarray(m)


def _pulled_vortex(device: Device, s: float, polarity: int, chirality: int, from_rest: bool) -> np.ndarray:
    """A dot that has no ansatz is relaxed, and a field in the plane then pulls its core into place."""
    grid, radius = device.grid, device.radius
    llg = LLG(device, grid)
    stiffness = RigidVortex.of(device, polarity).k0
    # A rigid vortex has ⟨m⟩ = ⅔ s across its displacement, so a unit of field exerts this force, over the radius.
    pull = 2 / 3 * np.pi * device.saturation_magnetization * device.thickness * llg.field_unit
    relaxation = pull / stiffness * radius / device.exchange_length  # about the core's relaxation time in this descent

    def relaxed(m: Magnetization, field: complex, duration: float) -> tuple[Magnetization, complex]:
        m = descend(llg, m, duration, np.array([field.real, field.imag, 0], np.float32)[:, None, None])
        core = track_core(m, grid)
        require_vortex(device, core, polarity, s)
        return m, complex(core.x, core.y) / radius

    ansatz = two_vortex_ansatz(device, grid, 0, polarity, chirality)
    field = 0j
    m, core = relaxed(ansatz, field, _FIRST_RELAXATION * relaxation)
    target = core + s if from_rest else s
    for _ in range(_FIELD_TRIES):
        if abs(target - core) < _FIELD_MISS:
            break
        field += -1j * chirality * (target - core) * _FIELD_GAIN * stiffness / pull
        m, core = relaxed(m, field, relaxation)
    return np.asarray(m)
