"""`modes`: a device's spin waves, at rest or about a gyrating core."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from ..devices.device import Device
from ..devices.layout import Flat
from ..devices.symmetry import is_axial
from ..drives.inputs import INPUTS
from ..micromagnetics.angular_momentum import rotation_frequency
from ..micromagnetics.constrained import State, minimize
from ..micromagnetics.energy import field_unit
from ..micromagnetics.functional import energy_and_momentum
from ..micromagnetics.llg import total_fields
from ..micromagnetics.memory import require_room
from ..micromagnetics.minima import (
    EXACT,
    STEPS_FROM_A_GUESS,
    STEPS_FROM_NEARBY,
    ConstrainedSolver,
    ConstrainedState,
    FirstGuess,
    Point,
    Rotation,
)
from ..micromagnetics.resting import resting_state
from ..micromagnetics.spectrum import Eigenmodes, eigenmodes, normalized_profiles
from ..support.errors import DDTEAError, require, require_kind, warn
from ..textures.texture import Texture, chosen_signs
from ..textures.vortex import Vortex
from .sources.ray import site_near

_ARRAYS_FOR_A_MODE = 30  # of the size of m: the eigensolver's complex vectors, in float64
_FEWEST_MODES = 5  # for which the eigensolver takes memory
_PINNING = 0.03  # the share of the stiffness beyond which the mesh's part is worth a warning
_WITHIN_A_CELL = 0.1  # the share of a cell over which the stiffness includes that part
_BESIDE, _INNERMOST = 0.06, 0.01  # radii: to the two orbits that give dE/dL, and the least s of one
_ITERATIONS = 3  # of ω, each of which gains about a digit


@dataclasses.dataclass(frozen=True, repr=False)
class Modes:
    """Spin-wave modes, the lowest first. Each moves as δm = Re(profile · exp(2πi frequency t − decay_rate t)).

    Attributes:
        frequency, decay_rate: in Hz and 1/s.
        profiles: with a mean |δm|² of 1 over the dot.
        coupling: for each input, the mean of b·δm* for its field b, in tesla per SI unit of it, as a magnitude.
        m: the state about which they swing.
        s, rotation: the orbit, and the frequency in Hz of the frame that turns with it. At rest both are zero.
    """

    frequency: Float[np.ndarray, " modes"]
    decay_rate: Float[np.ndarray, " modes"]
    profiles: Complex[np.ndarray, "modes 3 nz ny nx"]
    coupling: dict[str, Float[np.ndarray, " modes"]]
    m: Float[np.ndarray, "3 nz ny nx"]
    device: Device
    s: float = 0.0
    rotation: float = 0.0

    def __repr__(self) -> str:
        return f"Modes({', '.join(f'{f / 1e9:.4g}' for f in self.frequency)} GHz)"


def _warn_of_pinning(solver: ConstrainedSolver, m: Flat, rest: Point) -> None:
    """Over a whole cell the mesh's ripple in the energy cancels. Over a small part of one it adds to the stiffness."""
    cell = float(solver.layout.spacing[0]) * np.eye(len(rest))[0]

    def energy(cells: float) -> float:
        (moved,) = minimize(solver.exact, [State.of(m, rest + cells * cell)], EXACT, STEPS_FROM_NEARBY)
        return float(energy_and_momentum(solver.exact, moved.m)[0])

    def stiffness(cells: float) -> float:
        return (energy(cells) - 2 * energy(0) + energy(-cells)) / cells**2

    excess = stiffness(_WITHIN_A_CELL) / stiffness(1.0) - 1
    if abs(excess) > _PINNING:
        warn(
            f"The mesh pins the {solver.texture.name}, which changes its lowest mode by about {excess:+.0%}. No orbit "
            "wider than a cell has that frequency. Use a finer mesh, or a model's steady_state(0)."
        )


def _relative_equilibrium(solver: ConstrainedSolver, s: float) -> tuple[ConstrainedState, float]:
    """The steady gyration near s, in float64, and the ω that two orbits beside it give."""

    def stable(state: ConstrainedState | None) -> ConstrainedState:
        if state is None:
            raise DDTEAError(f"No steady gyration is stable near s = {s:g}. Choose a smaller orbit.")
        return state

    sites = [site_near(solver.device, max(s + step, _INNERMOST)) for step in (-_BESIDE, _BESIDE, 0)]
    omega = 0.0
    for _ in range(_ITERATIONS):
        starts = [FirstGuess(q, solver.guess(q), Rotation(omega)) for q in sites]
        *beside, state = map(stable, solver.with_tangents(starts, steps=STEPS_FROM_A_GUESS))
        energy, momentum = np.array([(orbit.energy, orbit.momentum) for orbit in beside]).T
        omega = float(rotation_frequency(momentum, energy, momentum, degree=0)(state.momentum))
    exact = ConstrainedSolver(solver.device, solver.texture, solver.signs, dtype=jnp.float64)
    guess = FirstGuess(state.q, state.m.astype(float), Rotation(omega))
    return stable(*exact.with_tangents([guess], accuracy=EXACT)), omega


def _in_si_units(solver: ConstrainedSolver, m: Flat, found: Eigenmodes) -> Modes:
    device, layout = solver.device, solver.exact.layout
    rates = found.rates * device.gamma * field_unit(device)
    profiles = normalized_profiles(found.profiles, solver.grid)
    coupling = {}
    for name, field in total_fields(device, layout, INPUTS, m).items():
        coupling[name] = np.abs(np.tensordot(profiles, field, 3)) / solver.grid.mask.sum() / INPUTS[name].scale
    return Modes(
        frequency=rates.imag / (2 * math.pi),
        decay_rate=-rates.real,
        profiles=np.asarray(layout.unflatten(jnp.asarray(profiles))),
        coupling=coupling,
        m=np.asarray(layout.unflatten(m)),
        device=device,
    )


def _has_an_axial_energy(device: Device) -> bool:
    """The torques and the DMI do not matter to that."""
    no_torque = {"polarizer": (0, 0, 1), "polarizer_saturation_field": 0, "polarizer_angle": math.pi / 2}
    no_contact = {"contact_radius": 0, "contact_center": (0, 0), "current_profile": ()}
    return is_axial(device.replace(ranges=(), dmi=0, **no_torque, **no_contact))


def modes(
    device: Device,
    count: int = 6,
    *,
    polarity: int = 1,
    chirality: int = -1,
    texture: Texture | None = None,
    s: float | None = None,
) -> Modes:
    """Solve the linearised Landau-Lifshitz-Gilbert equation about the resting state, with no current.

    Args:
        count: how many of the lowest modes.
        texture: by default a `Vortex`.
        s: an orbit of a disc, to get the Floquet modes of its steady gyration instead. They are those in the frame
            that turns with the core, without the gyration itself. The laboratory sees each at its frequency plus whole
            multiples of `rotation`. Their decay rates leave out the current that sustains the orbit.

    Returns:
        The `Modes`, with their frequencies, decay rates, profiles and coupling to each input.

    Example:
        >>> print(dd.modes(dd.Device.permalloy_disc(radius=48e-9, cells=(40, 40, 1)), 3).frequency.shape)
        (3,)
    """
    require_kind("device", device, Device)
    require_kind("texture", texture := texture or Vortex(), Texture)
    require("count", count, "a whole number from 1 to 100", lambda n: (n >= 1) & (n <= 100) & (n % 1 == 0))
    signs = chosen_signs(texture, polarity, chirality)
    require_room(device, _ARRAYS_FOR_A_MODE * max(int(count), _FEWEST_MODES))
    texture.require_fits(device)
    has_position = texture.gyrates
    if s is not None:
        require("s", s, "one orbit's radius, from 0 to 0.85", lambda s: (s >= 0) & (s <= 0.85) & (s.ndim == 0))
        if not (has_position and len(texture.coordinates) == 2 and _has_an_axial_energy(device)):
            raise DDTEAError(
                "Floquet modes need a rotating frame, and so a position in a dot with the disc's symmetry."
            )
    with jax.enable_x64(True):
        solver = ConstrainedSolver(device, texture, signs)
        if s is None:
            m, rest = resting_state(solver, exactly=True)
            if has_position:
                _warn_of_pinning(solver, m, rest)
            return _in_si_units(solver, m, eigenmodes(solver.exact, m, int(count)))
        state, omega = _relative_equilibrium(solver, s)
        found = _in_si_units(solver, state.m, eigenmodes(solver.exact, state.m, int(count), omega, state.tangents))
    rotation = abs(omega) * device.gamma * field_unit(device) / (2 * math.pi)
    return dataclasses.replace(found, s=float(np.hypot(*state.q)), rotation=rotation)
