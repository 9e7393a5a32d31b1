"""`derive`: from a device to a model, with no run."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import Polynomial

from ..devices.device import Device
from ..devices.grid import lattice_ripple
from ..micromagnetics.energy import energy_unit, field_unit
from ..micromagnetics.held import Holder
from ..micromagnetics.initial import displaced_vortex
from ..support.constants import ENERGY_UNIT
from ..support.errors import DDTEAError, is_traced, require, require_kind, require_sign, warn
from ..support.progress import progress_bar
from ..support.provenance import stamp
from ..textures.texture import Texture
from ..textures.vortex import Vortex, window_width
from ..thiele.bases.splines import Orbits
from ..thiele.evidence import Evidence
from ..thiele.model import Model, free_frequency
from .assembly import assemble, free_velocity, within
from .balance import rms
from .fits.polar import PolarFit
from .from_held import held_model
from .inertia import waves_of
from .integrals import ENERGY, State
from .orbits import FEWEST_ORBITS, Orbit, Solver, fine_sites, frequency_of, pairs_among, rim_ripple
from .samples import Data, Samples, Smooth
from .sampling import first_order, sample_response

_ORDER = 10
_FINE, _DOUBTFUL = 0.001, 0.005  # misfits of the two routes to the frequency: not worth any range, and worth a warning
# The least step of a central difference, for the numbers that may be zero.
_LEAST_STEPS = {"anisotropy": 2e3, "bias_field": 2e-3, "epsilon_prime": 1e-3, "spin_polarization": 1e-3}


class _Derived(NamedTuple):
    model: Model
    orbits: list[Orbit]
    fitted: int  # how many of them the fits use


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
    are held at fixed coordinates. `grad` and `jacfwd` work through a disc's numbers, on its fixed number of cells. For
    any other device, and for `jit`, `vmap` or many calls, use `derive_family`.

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
    require_sign("polarity", polarity)
    require_sign("chirality", chirality)
    if s_max is not None:
        require("s_max", s_max, "from 0.3 to 0.9", lambda s: (s >= 0.3) & (s <= 0.9))
    require("modes", modes, "a whole number from 0 to 8", lambda n: (n >= 0) & (n <= 8) & (n % 1 == 0))
    texture, signs = texture or Vortex(), {"polarity": int(polarity), "chirality": int(chirality)}
    if modes:
        if is_traced(device):
            raise DDTEAError("With modes, derive has no gradient. Differentiate a model without them.")
        options: dict = {"s_max": s_max, "mesh_error": mesh_error, "progress": progress, "texture": texture, **signs}
        model = derive(device, **options)
        with jax.enable_x64(True):
            return dataclasses.replace(model, waves=waves_of(Holder(device, texture, signs), int(modes)))
    held = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, device)
    if is_traced(held):
        raise DDTEAError("derive decides its steps as it goes, so it cannot run under jit or vmap. Use derive_family.")
    held = jax.tree.map(float, held)
    require_derivable(held, texture)
    with jax.enable_x64(True):
        if reason := texture.why_maps(held):
            if is_traced(device):
                raise DDTEAError(f"With {reason}, derive has no gradient. Use derive_family, which has.")
            model = held_model(held, texture, signs, s_max, progress)
            return _with_mesh_error(model) if mesh_error else model
        derived = _derive(held, int(polarity), int(chirality), s_max, progress)
        if is_traced(device.bias_field[:2]):
            derived = derived._replace(model=dataclasses.replace(derived.model, in_plane_bias=held.bias_field[:2]))
        model = _with_mesh_error(derived.model) if mesh_error else derived.model
        slopes = [
            _slope(derived, s_max, index) if is_traced(leaf) else None
            for index, leaf in enumerate(jax.tree.leaves(device))
        ]
    leaves, structure = jax.tree.flatten(model)
    for parameter, slope in zip(jax.tree.leaves(device), slopes, strict=True):
        if slope is not None:
            leaves = [leaf + rate * _change(parameter) for leaf, rate in zip(leaves, slope, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def require_derivable(device: Device, texture: Texture) -> None:
    require_kind("texture", texture, Texture)
    texture.require_fits(device)


def _derive(device: Device, polarity: int, chirality: int, s_max: float | None, progress: bool) -> _Derived:
    solver = Solver(device, polarity, chirality)
    with progress_bar("Deriving", 32, progress) as update:
        rough = solver.outwards(s_max or 0.9, update)
        if len(rough) < FEWEST_ORBITS:
            displaced_vortex(solver.device, 0.03, polarity, chirality)  # says why, if there is no vortex at all
            raise DDTEAError(
                f"This dot's vortex is stable at most to s = {max((abs(o.core) for o in rough), default=0):.2f}, which "
                "is too little for a model: further out it gave way, or the solver did not converge. "
                "Use a wider or thicker dot, or a weaker field against the core."
            )
        derived = _refined(solver, rough, s_max)
    if s_max and (last := derived.model.evidence.checks["last_stable_orbit"]) < s_max - 1.5 / min(device.cells[:2]):
        raise DDTEAError(f"The last stable orbit is at s = {last:.3f}, before s_max = {s_max:g}. Lower s_max.")
    return derived


def _refined(solver: Solver, rough: list[Orbit], s_max: float | None) -> _Derived:
    starts = [
        (site, old if site == old.site else None) for old in rough for site in fine_sites(solver.device, old.site)
    ]
    orbits = solver.consistent(starts, frequency_of(rough, 3))
    if len(orbits) < FEWEST_ORBITS:
        raise DDTEAError(f"The vortex at s = {abs(starts[len(orbits)][0]):.2f} is not stable, so it has no model.")
    # The polynomials may not follow the very last orbits, where the vortex is about to give way.
    spare = [n for n in (0, 2, 4) if n == 0 or (s_max is None and len(orbits) - n > 12)]
    return _fitted(solver, orbits, s_max, spare)


def _state(orbit: Orbit, ratio: Polynomial) -> State:
    """In the tracker's coordinates, which are the pin's times a `ratio`."""
    point, square = np.array([orbit.site.real, orbit.site.imag]), abs(orbit.site) ** 2
    jacobian = ratio(square) * np.eye(2) + 2 * ratio.deriv()(square) * np.outer(point, point)
    tangents: Any = np.tensordot(np.linalg.inv(jacobian), np.asarray(orbit.gyration.tangents), 1)
    return State(ratio(square) * point, orbit.gyration.m, tangents)


def _response(
    solver: Solver, fit: PolarFit, orbits: list[Orbit], ratio: Polynomial, velocity: Smooth
) -> Samples | None:
    """At a few of the orbits."""
    omega, radii = frequency_of(orbits, 3), np.abs([orbit.site for orbit in orbits])
    few = [orbits[i] for i in np.unique(np.abs(radii[:, None] - np.linspace(0.15, 0.93, 7) * radii.max()).argmin(0))]

    def near(index: int, moves: np.ndarray) -> list[State]:
        pins = moves @ [1, 1j] / ratio(abs(few[index].site) ** 2)
        return [_state(solver.beside(few[index], move, omega), ratio) for move in pins]

    return sample_response(fit, solver.frame, [_state(orbit, ratio) for orbit in few], near, velocity)


def _fitted(solver: Solver, orbits: list[Orbit], s_max: float | None, spare: list[int]) -> _Derived:
    """The fits leave out the last orbits: as few as will do, of the numbers in `spare`."""
    device, grid = solver.whole_device, solver.grid
    # The tracker's slope is biased within a cell, so it enters by a smooth fit.
    sites, cores = np.array([orbit[:2] for orbit in orbits]).T
    bias = lattice_ripple(grid, sites.real * device.radius, sites.imag * device.radius)[:, 4]
    basis = np.column_stack([np.abs(sites)[:, None] ** np.array([1, 3, 5]), bias])
    # Where the rim cuts into the pin's window the two part quickly, which would bend the fit everywhere.
    weights = np.clip((1 - np.abs(sites)) / window_width(device) - 2.5, 0.01, 1)
    ratio = Polynomial(np.linalg.lstsq(basis * weights[:, None], np.abs(cores) * weights)[0][:-1])
    states = [_state(orbit, ratio) for orbit in orbits]
    q = np.array([state.q for state in states])
    s = np.hypot(*q.T)
    order = min(_ORDER, 2 * int((len(s) - pairs_among(sites)) / 2.6))
    signs = {"polarity": solver.polarity, "chirality": solver.chirality}
    fit = PolarFit(device, solver.frame.energy.layout, solver.frame.texture, signs, order)
    rows = jax.device_get([first_order(fit.specimen, state) for state in states])
    integrals = Samples.of(q, rows)._replace(ripple=rim_ripple(sites))
    energy = np.array([orbit.gyration.energy for orbit in orbits]) * energy_unit(device, grid)
    data = Data(integrals, integrals._replace(terms={ENERGY: energy / ENERGY_UNIT}), None)
    data = data._replace(response=_response(solver, fit, orbits, ratio, free_velocity(fit, data)))
    samples = fit.evidence(integrals) | {"energy": energy}

    def fitted(count: int) -> tuple[Model, np.ndarray]:
        """From the innermost orbits, with the misfit of k0/|G| to −dE/dL at each."""
        region = Orbits([0, 0], [[s[:count].max()], [0]])
        model = assemble(fit, within(data, region), region)
        by_momentum = frequency_of(orbits[:count], order // 2)(np.abs(sites[:count]) ** 2) * solver.polarity
        return model, -model.k0(s[:count]) / model.G(s[:count]) / (device.gamma * field_unit(device) * by_momentum) - 1

    fits = [fitted(len(s) - n) for n in spare]
    best = min(rms(misfit) for _, misfit in fits)
    model, misfit = next((one for one in fits if rms(one[1]) <= max(_FINE, 1.25 * best)), fits[0])
    checks = {"residual": max(float(orbit.gyration.residual) for orbit in orbits), "frequency_error": rms(misfit)}
    checks["last_stable_orbit"] = float(s.max())
    if not checks["frequency_error"] <= _DOUBTFUL:
        warn(f"The two routes to the frequency differ by {checks['frequency_error']:.1%}. Use a finer mesh.")
    provenance = stamp() | {"method": "derive", "order": order, "evaluations": solver.evaluations}
    balance = {"s": s[: len(misfit)], "frequency_error": misfit}
    evidence = Evidence(samples, model.evidence.r_squared, checks, balance, provenance)
    return _Derived(dataclasses.replace(model, s_max=s_max or model.s_max, evidence=evidence), orbits, len(misfit))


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
    if model.texture.gyrates:
        errors["mesh_error_threshold"] = error(lambda one: one.k0(0) * one.D_rr(0) / one.G(0))
    return dataclasses.replace(
        model, evidence=dataclasses.replace(model.evidence, checks=model.evidence.checks | errors)
    )


def _slope(derived: _Derived, s_max: float | None, index: int) -> list[Any]:
    """The derivative of each of the model's leaves by one of the device's, as a central difference.

    Both sides start from the known states and keep their sites, so they are cheap and differ by nothing else. If one
    side has no last orbit, the difference is one-sided.
    """
    model = derived.model
    paths, structure = jax.tree.flatten_with_path(model.device)
    step = max(0.005 * abs(paths[index][1]), _LEAST_STEPS.get(paths[index][0][0].name, 1e-30))

    def moved(by: float) -> list[Any] | None:
        """None if an orbit loses its stability."""
        device = jax.tree.unflatten(structure, [leaf + by * (i == index) for i, (_, leaf) in enumerate(paths)])
        solver = Solver(device, model.polarity, model.chirality)
        orbits = solver.consistent([(old.site, old) for old in derived.orbits], frequency_of(derived.orbits, 3))
        if len(orbits) < len(derived.orbits):
            return None
        changed = _fitted(solver, orbits, s_max, [len(orbits) - derived.fitted]).model
        return jax.tree.leaves(
            dataclasses.replace(changed, in_plane_bias=device.bias_field[:2] * bool(model.in_plane_bias))
        )

    sides = {by: leaves for by in (step, -step) if (leaves := moved(by))}
    if not sides:
        raise DDTEAError("The last orbit is at the very edge of stability, so it has no gradient. Give a lower s_max.")
    (high, above), (low, below), *_ = *sides.items(), (0.0, jax.tree.leaves(model))
    return [(np.asarray(a) - np.asarray(b)) / (high - low) for a, b in zip(above, below, strict=True)]


@jax.custom_jvp
def _change(parameter: Array) -> Array:
    """Zero, with a slope of one."""
    return jnp.zeros_like(parameter)


@_change.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    if is_traced(primals):
        raise DDTEAError("derive has first derivatives only. For higher ones use derive_family.")
    return jnp.zeros_like(primals[0]), tangents[0]
