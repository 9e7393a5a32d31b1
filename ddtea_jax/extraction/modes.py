"""`modes`: a device's spin waves, at rest or about a gyrating core."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..devices.device import Device
from ..devices.layout import Flat
from ..devices.symmetry import is_axial
from ..drives.effective_fields import as_flat
from ..drives.inputs import INPUTS
from ..micromagnetics.constrained import solve_constrained
from ..micromagnetics.energy import energy_unit, field_unit
from ..micromagnetics.llg import fields_of_inputs
from ..micromagnetics.memory import require_room
from ..micromagnetics.minima import ConstrainedSolver
from ..micromagnetics.spectrum import Eigenmodes, eigenmodes
from ..support.errors import DDTEAError, require, require_kind, warn
from ..textures.texture import Texture, chosen_signs
from ..textures.vortex import Vortex
from .orbits import site_near

_ARRAYS_FOR_A_MODE = 30  # of the size of m: the eigensolver's complex vectors, in float64
_PINNING = 0.03  # the share of the stiffness beyond which the mesh's part is worth a warning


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


def _warn_of_pinning(solver: ConstrainedSolver, m: Flat) -> None:
    """Over a whole cell the mesh's ripple in the energy cancels. Over a small part of one it adds to the stiffness."""
    rest, cell = np.asarray(solver.measured(m)), np.array([solver.layout.spacing[0], 0.0])

    def stiffness(share: float) -> float:
        states = [solve_constrained(solver.exact, m, rest + k * share * cell, 0.0, None, 1e-5) for k in (-1, 0, 1)]
        return float(np.diff([one.energy for one in states], 2)[0]) / share**2

    if abs(excess := stiffness(0.1) / stiffness(1.0) - 1) > _PINNING:
        warn(
            f"The mesh pins the {solver.texture.name}, which changes its lowest mode by about {excess:+.0%}. No orbit "
            "wider than a cell has that frequency. Use a finer mesh, or a model's steady_state(0)."
        )


def _gyrating(solver: ConstrainedSolver, s: float) -> tuple[Flat, Array, float, float]:
    """The steady gyration near s, with its tangents, its ω = −dE/dL and its own s."""
    sites = [site_near(solver.device, max(s + step, 0.01)) for step in (-0.06, 0.06, 0)]
    points, omega = [np.array([site.real, site.imag]) for site in sites], 0.0
    for _ in range(3):
        inner, outer, state = (solver.at(q, solver.guess(q), omega, np.zeros(2)) for q in points)
        if not (inner and outer and state):
            raise DDTEAError(f"No steady gyration is stable near s = {s:g}. Choose a smaller orbit.")
        m = state.m
        omega = (
            -(outer.energy - inner.energy) / (outer.momentum - inner.momentum) / energy_unit(solver.device, solver.grid)
        )
    found = solve_constrained(solver.exact, m.astype(float), points[-1], omega, np.zeros(2), 1e-5)
    return found.m, found.tangents, omega, abs(sites[-1])


def input_fields(solver: ConstrainedSolver, m: Flat, names: list[str]) -> dict[str, Flat]:
    """Of one scaled unit of each input."""
    layout = solver.exact.energy.layout
    columns = fields_of_inputs(solver.device, layout, names)
    return {name: sum((as_flat(push.field(m), layout) for push in own), 0 * m) for name, own in columns.items()}


def _described(solver: ConstrainedSolver, m: Flat, found: Eigenmodes) -> Modes:
    device, cells = solver.device, solver.grid.mask.sum()
    rates = found.rates * device.gamma * field_unit(device)
    profiles = found.profiles * np.sqrt(cells / np.sum(np.abs(found.profiles) ** 2, axis=(1, 2, 3), keepdims=True))
    fields = input_fields(solver, m, list(INPUTS))
    coupling = {name: np.abs(np.tensordot(profiles, b, 3)) / cells / INPUTS[name].scale for name, b in fields.items()}
    on_the_grid = (np.asarray(solver.layout.unflatten(jnp.asarray(own))) for own in (profiles, m))
    return Modes(rates.imag / (2 * math.pi), -rates.real, next(on_the_grid), coupling, next(on_the_grid), device)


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
    require_room(device, _ARRAYS_FOR_A_MODE * max(int(count), 5))
    texture.require_fits(device)
    with jax.enable_x64(True):
        solver = ConstrainedSolver(device, texture, signs)
        if s is None:
            m = solver.relaxed(exactly=True)
            if texture.gyrates:
                _warn_of_pinning(solver, m)
            return _described(solver, m, eigenmodes(solver.exact, m, int(count)))
        require("s", s, "one orbit's radius, from 0 to 0.85", lambda s: (s >= 0) & (s <= 0.85) & (s.ndim == 0))
        no_torque = {"polarizer": (0, 0, 1), "polarizer_saturation_field": 0, "polarizer_angle": math.pi / 2}
        no_contact = {"contact_radius": 0, "contact_center": (0, 0), "current_profile": ()}
        if not (texture.gyrates and is_axial(device.replace(ranges=(), dmi=0, **no_torque, **no_contact))):
            raise DDTEAError(
                "Floquet modes need a frame that turns, and so a position in a dot with the disc's symmetry."
            )
        m, tangents, omega, s = _gyrating(solver, s)
        found = _described(solver, m, eigenmodes(solver.exact, m, int(count), omega, tangents))
        return dataclasses.replace(found, s=s, rotation=abs(omega) * device.gamma * field_unit(device) / (2 * math.pi))
