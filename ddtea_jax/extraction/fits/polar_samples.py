"""A disc's sampled integrals along r and φ, as values of its `polar_terms`. They may be traced."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...bases import polar_terms as polar
from ...bases.basis import Term, product_of
from ...bases.polar_terms import TORQUE_HARMONICS, PolarTerm
from ...devices.device import Device
from ...devices.layout import Flat, Layout
from ...devices.torques import is_tilted, polarizer_azimuth
from ...drives.effective_fields import EffectiveField
from ...drives.inputs import INPUTS
from ...support.arrays import Floats, Scalar, in_precision, jax_if_traced
from ...support.constants import CURRENT_UNIT, ENERGY_UNIT, TIME_UNIT
from ...support.errors import is_traced
from ...support.small import Vector, inner
from ...textures.texture import Signs, Texture
from ..projection.integrals import DAMPING, GYRO, MAGNETIZATION, Probe, Projector, transformed

Positions = Float[Floats, "points 2"]
PolarSamples = dict[PolarTerm, Float[Floats, " points"]]

R, PHI, Z = 0, 1, 2
_ON_IMAGES = Term("force", ("torque on images",))
_LINEAR_ANGLES, _NONLINEAR_ANGLES = 4, 8  # of a tilted polariser: enough for one harmonic at Λ = 1, and else for three


class _Component(NamedTuple):
    """Where a polar term is among the sampled integrals. The sign is that of the paper's conventions."""

    sampled: Term
    axes: tuple[int, ...]
    sign: int


_COMPONENTS = {
    polar.GYROTROPIC: _Component(GYRO, (R, PHI), 1),
    polar.RADIAL_DAMPING: _Component(DAMPING, (R, R), -1),
    polar.AZIMUTHAL_DAMPING: _Component(DAMPING, (PHI, PHI), -1),
    polar.OERSTED_STIFFNESS: _Component(Term("force", ("oersted",)), (R,), -1),
    polar.SPIN_TORQUE: _Component(Term("force", ("torque",)), (PHI,), -1),
    polar.FIELD_LIKE_STIFFNESS: _Component(Term("force", ("field_like",)), (R,), -1),
    polar.AZIMUTHAL_MOMENT: _Component(MAGNETIZATION, (PHI,), 1),
    polar.PERPENDICULAR_MOMENT: _Component(MAGNETIZATION, (Z,), 1),
}


def azimuth(q: Positions) -> Float[Floats, " points"]:
    """φ, which is 0 at the centre and has a finite derivative there."""
    xp = jax_if_traced(q)
    is_central = (q == 0).all(axis=1)
    return xp.arctan2(q[:, 1], xp.where(is_central, 1, q[:, 0]))


def in_turned_axes(angles: Float[Floats, " points"], values: Floats) -> Floats:
    """Each point's scalar, vector or matrix along axes that are turned about z by its angle."""
    if values.ndim == 1:
        return values
    if values.ndim == 3:
        columns_turned = _vectors_in_turned_axes(angles, values)
        return _vectors_in_turned_axes(angles, columns_turned.mT).mT
    return _vectors_in_turned_axes(angles, values)


def _vectors_in_turned_axes(angles: Float[Floats, " points"], vectors: Float[Floats, "points ... xyz"]) -> Floats:
    xp = jax_if_traced(angles, vectors)
    x, y, *z = xp.moveaxis(vectors, -1, 0)
    angles = angles.reshape(-1, *[1] * (x.ndim - 1))
    cos, sin = xp.cos(angles), xp.sin(angles)
    return xp.stack([x * cos + y * sin, y * cos - x * sin, *z], axis=-1)


class _MeanOverPolarizers(EffectiveField):
    """A torque's mean over the directions of its polariser, which is the mean of gᵀ b(g m) over rotations g."""

    torque: EffectiveField
    rotations: Float[Array, "angles 3 3"]

    def field(self, m: Flat) -> Vector:
        fields = [self.torque.field(transformed(g, m)) for g in self.rotations]
        turned_back = [[inner(column, b) for column in g.T] for g, b in zip(self.rotations, fields, strict=True)]
        return [sum(parts) / len(fields) for parts in zip(*turned_back, strict=True)]


class PolarSampler:
    """Its `projector` samples one vortex. Images of it give the torque on the other polarity, and at other angles."""

    def __init__(self, device: Device, layout: Layout, texture: Texture, signs: Signs) -> None:
        self.device = device
        self.signs = signs
        is_linear = not is_traced(device.slonczewski_lambda) and device.slonczewski_lambda == 1
        count = 1 if not is_tilted(device) else _LINEAR_ANGLES if is_linear else _NONLINEAR_ANGLES
        self.angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
        rotations = np.array([[[np.cos(a), np.sin(a), 0], [-np.sin(a), np.cos(a), 0], [0, 0, 1]] for a in self.angles])
        images = in_precision(np.stack([rotations, rotations * [1, 1, -1]]), layout.mask.dtype)

        fields = INPUTS["J"].fields(device, layout)
        probes = {}
        if is_tilted(device) or not is_linear:
            probes[_ON_IMAGES.factors[0]] = Probe(fields["torque"], images)
        if is_tilted(device):
            for name, field in fields.items():
                if not field.energy_share:
                    fields[name] = _MeanOverPolarizers(field, images[0], factors=field.factors)
        self.projector = Projector(device, layout, texture, fields, probes)

    def to_si(self, term: PolarTerm) -> Scalar:
        """The factor from this vortex's term in scaled units to the coefficient for P = +1 and C = +1."""
        force = ENERGY_UNIT / self.device.radius**2
        unit = {"matrix": force * TIME_UNIT, "force": force, "magnetization": 1}[term.quantity]
        values = {"P": self.signs["polarity"], "C": self.signs["chirality"], "J": 1 / CURRENT_UNIT}
        return unit * product_of(term.factors, values)

    def _components(self, q: Positions, terms: Mapping[Term, Floats], *, slopes: bool) -> PolarSamples:
        xp = jax_if_traced(q, terms)
        found: PolarSamples = {}
        for term, (sampled, axes, sign) in _COMPONENTS.items():
            if slopes:
                term, sampled = term.oersted_slope, Term(sampled.quantity, (*sampled.factors, "oersted"))
            if sampled in terms:
                along_r_and_phi = in_turned_axes(azimuth(q), terms[sampled])
                found[term] = sign * self.to_si(term) * xp.moveaxis(along_r_and_phi, 0, -1)[axes]
        return found

    def values(self, q: Positions, terms: Mapping[Term, Floats]) -> PolarSamples:
        """A coefficient whose definition divides by s is left multiplied by it."""
        found = dict.fromkeys((polar.FIELD_LIKE_STIFFNESS, polar.ODD_SPIN_TORQUE), 0 * q[:, 0])
        found |= self._components(q, terms, slopes=False)
        if _ON_IMAGES in terms:
            found |= self._harmonics(q, terms[_ON_IMAGES])
            found[polar.SPIN_TORQUE] -= self.signs["polarity"] * found[polar.ODD_SPIN_TORQUE]
        return found

    def oersted_slopes(self, q: Positions, terms: Mapping[Term, Floats]) -> PolarSamples:
        """The derivatives by C J that are among the terms."""
        return self._components(q, terms, slopes=True)

    def _harmonics(self, q: Positions, forces: Float[Floats, "points polarities angles 2"]) -> PolarSamples:
        """The torque's force by its parity in P, and by its harmonics in the polariser's angle θ to φ̂."""
        xp = jax_if_traced(q, forces)
        this_polarity, other_polarity = xp.moveaxis(-_vectors_in_turned_axes(azimuth(q), forces), 1, 0)
        even = (this_polarity + other_polarity) / 2
        odd = (this_polarity - other_polarity) / 2
        found = {polar.ODD_SPIN_TORQUE: odd[..., PHI].mean(axis=1) * self.to_si(polar.ODD_SPIN_TORQUE)}

        cos, sin = polarizer_azimuth(self.device)
        polarizer = self.angles + np.arctan2(sin, cos)
        theta = np.pi / 2 - polarizer[None] + azimuth(q)[:, None]
        for harmonic in TORQUE_HARMONICS:
            if harmonic.order < len(self.angles) / 2:  # or else it would alias
                force = odd if harmonic.is_odd else even
                axis, wave = (R, xp.sin) if harmonic.direction == "r" else (PHI, xp.cos)
                amplitude = 2 * (force[..., axis] * wave(harmonic.order * theta)).mean(axis=1)
                found[harmonic.term] = amplitude * self.to_si(harmonic.term)
        return found
