"""The spin-wave modes that a model's inputs excite most, as further coordinates."""

import jax.numpy as jnp
import numpy as np

from ..devices.layout import cross
from ..drives.inputs import INPUTS, inputs_of
from ..micromagnetics.constrained import solve_constrained
from ..micromagnetics.energy import field_unit
from ..micromagnetics.hessian import hessian
from ..micromagnetics.minima import ConstrainedSolver
from ..micromagnetics.spectrum import eigenmodes
from ..thiele.bases.waves import SpinWaves
from ..thiele.equation import Term
from .integrals import DAMPING, GYRO, MAGNETIZATION, ManifoldPoint, Projector, integrals
from .modes import input_fields

_USUAL = {"J": 1e11, "Bx": 0.01, "By": 0.01}  # the size of an input that has no range


def _most_excited(solver: ConstrainedSolver, m: jnp.ndarray, tangents: jnp.ndarray, count: int) -> np.ndarray:
    """Their profiles, by the energy that each would take from the inputs if those were steady."""
    device, found = solver.device, eigenmodes(solver.exact, m, max(3 * count + 2, 8))
    turned = np.array([np.stack(cross(m, own)) for own in tangents])
    own = np.argmax(
        np.linalg.norm(np.tensordot(found.profiles, turned, ([1, 2, 3],) * 2), axis=1) ** 2 / _areas(m, found.profiles)
    )
    sizes = _USUAL | {name: np.ptp(ends) / 2 for name, ends in device.ranges}
    fields = input_fields(solver, m, inputs_of(device))
    work = sum(
        np.abs(np.tensordot(found.profiles, b, 3) * sizes[name] / INPUTS[name].scale) ** 2 for name, b in fields.items()
    )
    ranks = np.argsort(-work / (_areas(m, found.profiles) * np.abs(found.rates)))
    return found.profiles[sorted([k for k in ranks if k != own][:count])]


def _areas(m: jnp.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Of the ellipses that the cells' m describe."""
    return np.abs([np.sum(own.real * np.stack(cross(m, own.imag))) for own in profiles])


def spin_waves_of(solver: ConstrainedSolver, count: int) -> SpinWaves:
    """A mode's two coordinates are the amplitudes of its profile's real and imaginary parts. It needs x64."""
    device, frame, texture, m = solver.device, solver.exact, solver.texture, solver.relaxed(exactly=True)

    def at(m: jnp.ndarray) -> np.ndarray:
        return np.asarray(solver.measured(m), float)

    layout, rest = frame.energy.layout, at(m)
    profiles = _most_excited(
        solver, m, solve_constrained(frame, m, rest, 0.0, np.zeros(2), 1e-5, test=False).tangents, count
    )
    profiles *= np.sqrt(layout.mask.sum() / np.sum(np.abs(profiles) ** 2, axis=(1, 2, 3), keepdims=True))
    shapes = jnp.asarray(np.stack([profiles.real, profiles.imag], axis=1).reshape(-1, *m.shape))

    pushes = {name: push for one in inputs_of(device) for name, push in INPUTS[one].fields(device, layout).items()}
    projector = Projector(device, layout, texture, pushes, {})
    found, curvature = (
        integrals(projector, ManifoldPoint(jnp.zeros(len(shapes)), m, shapes)),
        hessian(frame.energy.field, m)[1],
    )
    stiffness = np.tensordot(shapes, np.array([curvature(own) for own in shapes]), ([1, 2, 3],) * 2)
    terms = {
        Term("matrix"): found[GYRO],
        Term("matrix", ("damping",)): found[DAMPING],
        Term("stiffness", ("stiffness",)): stiffness * field_unit(device) * projector.cell_moment,
        Term(MAGNETIZATION.quantity): np.array([[projector.mean(part) for part in own] for own in shapes]).T,
        Term("shift"): np.array([texture.wrapped(at(m + 1e-3 * own) - at(m - 1e-3 * own)) / 2e-3 for own in shapes]).T,
    }
    terms |= {Term("force", push.factors): 0 * found[GYRO][:1] for push in pushes.values()}
    for name, push in pushes.items():
        terms[Term("force", push.factors)] += found[Term("force", (name,))][None]
    return SpinWaves({term: np.asarray(values, float) for term, values in terms.items()})
