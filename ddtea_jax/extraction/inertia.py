"""The spin-wave modes that a model's inputs excite most, as further coordinates."""

import jax.numpy as jnp
import numpy as np

from ..devices.layout import cross
from ..drives.inputs import INPUTS, inputs_of
from ..micromagnetics.energy import field_unit
from ..micromagnetics.gyration import gyrate
from ..micromagnetics.held import Holder
from ..micromagnetics.hessian import hessian
from ..micromagnetics.spectrum import eigenmodes
from ..thiele.bases.waves import Waves
from ..thiele.equation import Term
from .integrals import DAMPING, GYRO, MAGNETIZATION, Specimen, State, integrals
from .modes import input_fields

_USUAL = {"J": 1e11, "Bx": 0.01, "By": 0.01}  # the size of an input that has no range


def _most_excited(holder: Holder, m: jnp.ndarray, tangents: jnp.ndarray, count: int) -> np.ndarray:
    """Their profiles, by the energy that each would take from the inputs if those were steady."""
    device, found = holder.device, eigenmodes(holder.exact, m, max(3 * count + 2, 8))
    turned = np.array([np.stack(cross(m, own)) for own in tangents])
    own = np.argmax(
        np.linalg.norm(np.tensordot(found.profiles, turned, ([1, 2, 3],) * 2), axis=1) ** 2 / _areas(m, found.profiles)
    )
    sizes = _USUAL | {name: np.ptp(ends) / 2 for name, ends in device.ranges}
    fields = input_fields(holder, m, inputs_of(device))
    work = sum(
        np.abs(np.tensordot(found.profiles, b, 3) * sizes[name] / INPUTS[name].scale) ** 2 for name, b in fields.items()
    )
    ranks = np.argsort(-work / (_areas(m, found.profiles) * np.abs(found.rates)))
    return found.profiles[sorted([k for k in ranks if k != own][:count])]


def _areas(m: jnp.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Of the ellipses that the cells' m describe."""
    return np.abs([np.sum(own.real * np.stack(cross(m, own.imag))) for own in profiles])


def waves_of(holder: Holder, count: int) -> Waves:
    """A mode's two coordinates are the amplitudes of its profile's real and imaginary parts. It needs x64."""
    device, frame, texture, m = holder.device, holder.exact, holder.texture, holder.relaxed(exactly=True)

    def at(m: jnp.ndarray) -> np.ndarray:
        return np.asarray(holder.measured(m), float)

    layout, rest = frame.energy.layout, at(m)
    profiles = _most_excited(holder, m, gyrate(frame, m, rest, 0.0, np.zeros(2), 1e-5, test=False).tangents, count)
    profiles *= np.sqrt(layout.mask.sum() / np.sum(np.abs(profiles) ** 2, axis=(1, 2, 3), keepdims=True))
    shapes = jnp.asarray(np.stack([profiles.real, profiles.imag], axis=1).reshape(-1, *m.shape))

    pushes = {name: push for one in inputs_of(device) for name, push in INPUTS[one].pushes(device, layout).items()}
    specimen = Specimen(device, layout, texture, pushes, {})
    found, curvature = integrals(specimen, State(jnp.zeros(len(shapes)), m, shapes)), hessian(frame.energy.field, m)[1]
    stiffness = np.tensordot(shapes, np.array([curvature(own) for own in shapes]), ([1, 2, 3],) * 2)
    terms = {
        Term("matrix"): found[GYRO],
        Term("matrix", ("damping",)): found[DAMPING],
        Term("stiffness", ("stiffness",)): stiffness * field_unit(device) * specimen.cell_moment,
        Term(MAGNETIZATION.quantity): np.array([[specimen.mean(part) for part in own] for own in shapes]).T,
        Term("shift"): np.array([texture.wrapped(at(m + 1e-3 * own) - at(m - 1e-3 * own)) / 2e-3 for own in shapes]).T,
    }
    terms |= {Term("force", push.factors): 0 * found[GYRO][:1] for push in pushes.values()}
    for name, push in pushes.items():
        terms[Term("force", push.factors)] += found[Term("force", (name,))][None]
    return Waves({term: np.asarray(values, float) for term, values in terms.items()})
