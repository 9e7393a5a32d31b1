"""The spin-wave modes that a model's inputs excite most, as further coordinates."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from ...bases.basis import Term
from ...bases.spin_waves import SpinWaves
from ...devices.layout import Flat, cross
from ...drives.inputs import INPUTS, inputs_of
from ...micromagnetics.constrained import Fields, State, minimize, tangents_at
from ...micromagnetics.energy import field_unit
from ...micromagnetics.hessian import hessian
from ...micromagnetics.llg import total_fields
from ...micromagnetics.minima import EXACT, STEPS_FROM_NEARBY, ConstrainedSolver
from ...micromagnetics.resting import resting_state
from ...micromagnetics.spectrum import eigenmodes, normalized_profiles
from .integrals import DAMPING, GYRO, Projector, integrals

Profiles = Complex[np.ndarray, "modes 3 nz cells"]

_USUAL = {"J": 1e11, "Bx": 0.01, "By": 0.01}  # the size of an input that has no range
_FEWEST_CANDIDATES = 8  # modes to choose among, which are else three for each that is wanted and two more
_TOLERANCE = 1e-4  # of the tangents, which only tell the texture's mode from the others
_PROBE = 1e-3  # the amplitude of a mode at which its shift of the coordinates is measured
_OVER_CELLS = [1, 2, 3], [1, 2, 3]  # the axes of two stacks of vector fields that a product sums


def _areas(m: Flat, profiles: Profiles) -> Float[np.ndarray, " modes"]:
    """Of the ellipses that the cells' m describe. Times the frequency it is the mode's energy."""
    return np.abs([np.sum(profile.real * np.stack(cross(m, profile.imag))) for profile in profiles])


def _most_excited(solver: ConstrainedSolver, m: Flat, tangents: Fields, count: int) -> Profiles:
    """By the energy that each would take from the inputs if those were steady."""
    device = solver.device
    described = len(tangents) // 2  # modes that the texture's coordinates describe already
    rates, profiles = eigenmodes(solver.exact, m, max(3 * count + 1 + described, _FEWEST_CANDIDATES))
    areas = _areas(m, profiles)

    conjugates = np.array([np.stack(cross(m, tangent)) for tangent in tangents])
    along_the_manifold = np.linalg.norm(np.tensordot(profiles, conjugates, _OVER_CELLS), axis=1) ** 2 / areas
    of_the_texture = np.argsort(-along_the_manifold)[:described]

    sizes = _USUAL | {name: np.ptp(ends) / 2 for name, ends in device.ranges}
    coupling = np.zeros(len(profiles))
    for name, field in total_fields(device, solver.exact.layout, inputs_of(device), m).items():
        coupling += np.abs(np.tensordot(profiles, field, 3) * sizes[name] / INPUTS[name].scale) ** 2
    by_energy = np.argsort(-coupling / (areas * np.abs(rates)))
    return profiles[sorted([k for k in by_energy if k not in of_the_texture][:count])]


def spin_waves_of(solver: ConstrainedSolver, count: int) -> SpinWaves:
    """A mode's two coordinates are the amplitudes of its profile's real and imaginary parts. It needs x64."""
    device, texture, functional = solver.device, solver.texture, solver.exact
    layout = functional.layout
    m, rest = resting_state(solver, exactly=True)
    (constrained,) = minimize(functional, [State.of(m, rest)], EXACT, STEPS_FROM_NEARBY)
    ((tangents, *_),) = tangents_at(functional, [State.of(constrained.m, rest)], _TOLERANCE, test=False)
    profiles = normalized_profiles(_most_excited(solver, m, tangents, count), solver.grid)
    shapes = jnp.asarray(np.stack([profiles.real, profiles.imag], axis=1).reshape(-1, *m.shape))  # ∂m/∂a

    def shift_by(shape: Flat) -> np.ndarray:
        ahead, behind = (np.asarray(solver.measured(m + step * shape), float) for step in (_PROBE, -_PROBE))
        return texture.wrapped(ahead - behind) / (2 * _PROBE)

    fields = {key: field for name in inputs_of(device) for key, field in INPUTS[name].fields(device, layout).items()}
    projector = Projector(device, layout, texture, fields)
    projections = integrals(projector, m, shapes).terms(projector)
    _, curvature = hessian(functional.energy.field, m)
    stiffness = np.tensordot(shapes, np.array([curvature(shape) for shape in shapes]), _OVER_CELLS)
    terms = {
        Term("matrix"): projections[GYRO],
        Term("matrix", ("damping",)): projections[DAMPING],
        Term("stiffness", ("stiffness",)): stiffness * field_unit(device) * projector.cell_moment,
        Term("magnetization"): projector.mean(shapes).T,
        Term("shift"): np.array([shift_by(shape) for shape in shapes]).T,
    }
    for name, field in fields.items():
        force = Term("force", field.factors)
        terms[force] = terms.get(force, 0) + projections[Term("force", (name,))][None]
    return SpinWaves({term: np.asarray(values, float) for term, values in terms.items()})
