"""`derive`: from a device to a model, with no run."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from ..devices.device import Device
from ..micromagnetics.memory import require_room
from ..micromagnetics.minima import ConstrainedSolver
from ..support.errors import DDTEAError, is_traced, require, require_kind
from ..textures.texture import Signs, Texture, chosen_signs
from ..textures.vortex import Vortex
from ..thiele.model import Model, free_frequency, has_orbits
from .derivatives import staged, with_derivatives
from .from_minima import model_from_minima
from .from_orbits import Derived, orbit_model
from .inertia import spin_waves_of
from .trial import tried_against_the_solver

# Arrays of the size of m, at the least. A held state takes six, and a lattice has from 200 to 700 states.
_STATES_KEPT, _ORBITS_KEPT = 1200, 300


def derive(
    device: Device,
    *,
    polarity: int = 1,
    chirality: int = -1,
    s_max: float | None = None,
    mesh_error: bool = False,
    progress: bool = True,
    texture: Texture | None = None,
    modes: int = 0,
) -> Model:
    """Make the Thiele model of a device with no run.

    It gives the same kind of model as `extract`, through the same integrals. A vortex in a disc takes seconds, from its
    steady gyrations, which are the stationary points of E + ω L. Any other case takes about a minute, from states that
    are held at fixed coordinates. `grad`, `jacfwd`, `jit` and `vmap` work through a disc's numbers, on its fixed number
    of cells. For any other device, and for many calls, use `derive_family`.

    Args:
        device: any.
        polarity, chirality: the texture's signs. In a perpendicular bias field the model holds for this polarity alone.
        s_max: the end of the valid range; by default the last stable orbit.
        mesh_error: also derive on a finer mesh, and estimate this mesh's error in the frequency and the threshold.
        texture: by default a `Vortex`.
        modes: how many spin-wave modes to add as further coordinates, for drives of several GHz. They are the resting
            state's, and those that the inputs excite most.

    Returns:
        The `Model`. Its `evidence.checks` has the residual and the agreement of two routes to the frequency.

    Example:
        >>> model = dd.derive(dd.Device.permalloy_disc(radius=48e-9, cells=(24, 24, 1)))
        >>> print(f"{model.steady_state(0.0).frequency / 1e6:.0f} MHz")
        880 MHz
    """
    require_kind("device", device, Device)
    if s_max is not None:
        require("s_max", s_max, "from 0.3 to 0.9", lambda s: (s >= 0.3) & (s <= 0.9))
    require("modes", modes, "a whole number from 0 to 8", lambda n: (n >= 0) & (n <= 8) & (n % 1 == 0))
    require_kind("texture", texture := texture or Vortex(), Texture)
    signs = chosen_signs(texture, polarity, chirality)
    if modes:
        if is_traced(device):
            raise DDTEAError("With modes, derive has no gradient. Differentiate a model without them.")
        options: dict = {"s_max": s_max, "mesh_error": mesh_error, "progress": progress, "texture": texture, **signs}
        model = derive(device, **options)
        with jax.enable_x64(True):
            return dataclasses.replace(
                model, waves=spin_waves_of(ConstrainedSolver(device, texture, signs), int(modes))
            )
    held = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, device)
    if is_traced(held):
        return staged(lambda known: _on_a_disc(known, texture, signs, s_max, False), device, signs, s_max)
    held = jax.tree.map(float, held)
    with jax.enable_x64(True):
        if texture.why_maps(held) and not is_traced(device):
            require_derivable(held, texture)
            model = model_from_minima(held, texture, signs, s_max, progress)
            return _with_mesh_error(model) if mesh_error else model
        derived = _on_a_disc(held, texture, signs, s_max, progress)
        if is_traced(device.bias_field[:2]):
            derived = derived._replace(model=dataclasses.replace(derived.model, in_plane_bias=held.bias_field[:2]))
        model = derived.model if is_traced(device) else _tried(derived)
        model = _with_mesh_error(model) if mesh_error else model
    return with_derivatives(model, derived, device, s_max)


def _tried(derived: Derived) -> Model:
    cores = np.array([[orbit.core.real, orbit.core.imag] for orbit in derived.orbits])
    return tried_against_the_solver(derived.model, cores, [orbit.gyration.m for orbit in derived.orbits])


def _on_a_disc(device: Device, texture: Texture, signs: Signs, s_max: float | None, progress: bool) -> Derived:
    require_derivable(device, texture)
    if reason := texture.why_maps(device):
        raise DDTEAError(f"With {reason}, derive works under no transformation. Use derive_family, which does.")
    return orbit_model(device, signs["polarity"], signs["chirality"], s_max, progress)


def require_derivable(device: Device, texture: Texture) -> None:
    require_kind("texture", texture, Texture)
    require_room(device, _STATES_KEPT if texture.why_maps(device) else _ORBITS_KEPT)
    texture.require_fits(device)


def _with_mesh_error(model: Model) -> Model:
    """Richardson's estimate, for errors that fall as the square of the cells' size."""
    device = model.device
    nx, ny, nz = device.cells
    finer = device.replace(cells=(2 * math.ceil(0.7 * nx), 2 * math.ceil(0.7 * ny), math.ceil(1.4 * nz)))
    other = derive(finer, polarity=model.polarity, chirality=model.chirality, progress=False, texture=model.texture)
    share = 1 - (nx / finer.cells[0]) ** 2

    def error(quantity: Any) -> float:
        return float((quantity(model) / quantity(other) - 1) / share)

    errors = {"mesh_error_frequency": error(free_frequency)}
    if has_orbits(model):
        errors["mesh_error_threshold"] = error(lambda one: one.k0(0) * one.D_rr(0) / one.G(0))
    return dataclasses.replace(
        model, evidence=dataclasses.replace(model.evidence, checks=model.evidence.checks | errors)
    )
