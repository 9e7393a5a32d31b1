"""`derive`: from a device to a model, with no run."""

import dataclasses
import math
from collections.abc import Callable

import jax

from ..bases.polar_terms import GYROTROPIC, RADIAL_DAMPING, STIFFNESS
from ..devices.device import Device
from ..micromagnetics.memory import require_room
from ..micromagnetics.minima import ConstrainedSolver
from ..support.arrays import Floats
from ..support.errors import DDTEAError, is_traced, require, require_kind
from ..textures.texture import Signs, Texture, chosen_signs
from ..textures.vortex import Vortex
from ..thiele.model import Model, free_frequency
from .checks.trial import tried_against_the_solver
from .derivatives import by_callback, with_derivatives, with_in_plane_bias
from .methods import method_for
from .projection.spin_waves import spin_waves_of
from .sources.disc import DiscModel, model_from_ray

_REFINEMENT = 1.4  # of the mesh that tells this one's error, which about halves that error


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

    It gives the same kind of model as `extract`, through the same integrals, in seconds. A vortex in a disc is taken
    in its steady gyrations, which are the stationary points of E + ω L. Any other case is taken in minima of the
    energy at fixed coordinates. `grad`, `jacfwd`, `jit` and `vmap` work through a disc's numbers, on its fixed
    number of cells. For any other device, and for many calls, use `derive_family`.

    Args:
        device: any.
        polarity, chirality: the texture's signs. In a perpendicular bias field, a model has only this polarity.
        s_max: the end of the valid range; by default the last stable orbit.
        mesh_error: also derive on a finer mesh, and estimate this mesh's error in the frequency and the threshold.
            Under `jit` or `vmap` a model has no evidence, so there it does nothing.
        texture: by default a `Vortex`.
        modes: how many spin-wave modes to add as further coordinates, for drives of several GHz. They are the resting
            state's, and those that the inputs excite most.

    Returns:
        The `Model`. Its `evidence.checks` has the residual, and how well it follows the solver from a few starts.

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
    if is_traced(device):
        if modes:
            raise DDTEAError("With modes, derive has no gradient. Differentiate a model without them.")
        return _under_a_transformation(device, texture, signs, s_max, mesh_error, progress)

    device = jax.tree.map(float, device)
    require_derivable(device, texture)
    with jax.enable_x64(True):
        derived = method_for(texture, device).derive(device, texture, signs, s_max, progress)
        model = tried_against_the_solver(*derived)
        if mesh_error:
            model = _with_mesh_error(model)
        if modes:
            spin_waves = spin_waves_of(ConstrainedSolver(device, texture, signs), int(modes))
            model = dataclasses.replace(model, expansion=dataclasses.replace(model.expansion, spin_waves=spin_waves))
    return model


def require_derivable(device: Device, texture: Texture) -> None:
    require_kind("texture", texture, Texture)
    if len(texture.coordinates) < 2:
        raise DDTEAError(f"A {texture.name} needs at least two coordinates: one alone has no gyrotropic force.")
    require_room(device, method_for(texture, device).arrays)
    texture.require_fits(device)


def _under_a_transformation(
    device: Device, texture: Texture, signs: Signs, s_max: float | None, mesh_error: bool, progress: bool
) -> Model:
    def on_a_disc(known: Device, progress: bool = False) -> DiscModel:
        require_derivable(known, texture)
        if reason := texture.why_maps(known):
            raise DDTEAError(f"With {reason}, derive works under no transformation. Use derive_family, which does.")
        return model_from_ray(known, signs, s_max, progress)

    values = jax.tree.map(lambda number: jax.lax.stop_gradient(number) if is_traced(number) else number, device)
    if is_traced(values):  # under `jit` or `vmap`, and not only under a derivative
        return by_callback(on_a_disc, device, signs, s_max)
    known = jax.tree.map(float, values)
    with jax.enable_x64(True):
        derived = on_a_disc(known, progress)
        model = _with_mesh_error(derived.model) if mesh_error else derived.model
    if is_traced(device.bias_field[:2]):
        model = with_in_plane_bias(model, known.bias_field[:2])
    return with_derivatives(derived._replace(model=model), device, s_max)


def _threshold(model: Model) -> Floats:
    """k0 D/G at the centre, which the threshold current is in proportion to."""
    terms = model.expansion.polar_terms
    return terms[STIFFNESS](0) * terms[RADIAL_DAMPING](0) / terms[GYROTROPIC](0)


def _with_mesh_error(model: Model) -> Model:
    """Richardson's estimate, for errors that fall as the square of the cells' size."""
    nx, ny, nz = model.device.cells
    even_nx, even_ny = (2 * math.ceil(_REFINEMENT / 2 * count) for count in (nx, ny))
    finer = model.device.replace(cells=(even_nx, even_ny, math.ceil(_REFINEMENT * nz)))
    other = derive(finer, polarity=model.polarity, chirality=model.chirality, progress=False, texture=model.texture)
    removed = 1 - (nx / even_nx) ** 2  # the share of the error that the finer mesh lacks

    def error(quantity: Callable[[Model], Floats]) -> float:
        return float((quantity(model) / quantity(other) - 1) / removed)

    checks = model.evidence.checks | {"mesh_error_frequency": error(free_frequency)}
    if model.expansion.has_orbits:
        checks["mesh_error_threshold"] = error(_threshold)
    return dataclasses.replace(model, evidence=dataclasses.replace(model.evidence, checks=checks))
