"""Any dot's coefficients, as splines over the coordinates."""

from collections.abc import Sequence

import numpy as np

from ...bases.basis import Term
from ...bases.regions import Orbit, Points, Region
from ...bases.splines import MultipoleSplines, PlanarSpline, SplineExpansion
from ...devices.device import USUAL_INPUTS, Device
from ...devices.layout import Flat, Layout
from ...devices.torques import current_profile, is_uniformly_driven, polarizer_on
from ...drives.effective_fields import as_flat
from ...drives.inputs import INPUTS, inputs_of
from ...support.arrays import as_floats
from ...textures.texture import Signs, Texture, periodic_axes
from ...thiele.changes import with_orbit_means
from ...thiele.model import Model
from ..projection.fields import CONSTRAINT
from ..projection.integrals import ENERGY, Projector
from ..projection.response import CHI, MOMENTS, Perturbations
from ..projection.samples import Data, Samples, Smooth
from .fit import Fit, Ripple
from .parities import Parities
from .regions import fourier_series
from .smoothing import Coefficients, Interpolation, Knots, Smoothing, SplineSolver
from .trimming import trimmed

_KNOT_SPACING = 1.3  # exchange lengths, about a core's radius
_FEWEST_INTERVALS = 14  # across the limits of a coordinate that is no position in the plane
# The least strength of the penalty for a run. Its response is known at few points, and its energies at very many.
_FOR_THE_RESPONSE, _FOR_ENERGIES, _FOR_INTEGRALS = 0.3, 1e-3, 1e-4
# Constrained minima have no noise. A stronger penalty resists their abrupt change at the rim, and the spline then rings
# all the way in: at 1e-4 the force's error at states that were left out is about twice as large.
_FOR_EXACT_SAMPLES = 1e-6
_COUPLING_INTERVALS = 7, 5  # of the smooth multipoles: across the whole dot, or across a run's orbits
# The points about a run's centre, in radii, among which its equilibrium is sought.
_REST_GRID = 0.002 * np.mgrid[-40:41, -40:41].reshape(2, -1).T
_SITES = np.arange(40)
_GOLDEN_ANGLE = 2.399963


def _readout(device: Device, layout: Layout) -> Flat | None:
    if is_uniformly_driven(device):
        return None
    profile = current_profile(device, layout)
    current = layout.inside[0] if profile is None else abs(profile)
    polarizer = polarizer_on(device, layout)
    return as_flat([0.0 if part is None else part * current / current.sum() for part in polarizer], layout)


class SplineFit(Fit):
    """In any coordinates. Unless it is given its `knots`, they are about as close as a core is wide.

    `acting` names the inputs that acted on the states, or `CONSTRAINT` for constrained minima, which have no noise.

    Attributes:
        for_an_exact_response: the penalty's strength, where the response has fewer points than there are knots. A
            wall's has peaks that they do not resolve.
    """

    is_local = True
    for_an_exact_response = 1e-2
    sites = 0.85 * np.sqrt((_SITES + 0.5) / len(_SITES)) * np.exp(1j * _GOLDEN_ANGLE * _SITES)  # as in a sunflower

    def __init__(
        self,
        device: Device,
        layout: Layout,
        texture: Texture,
        signs: Signs,
        knots: Knots | None = None,
        acting: Sequence[str] = (),
    ) -> None:
        super().__init__(device, layout, texture, signs)
        inputs = [name for name in INPUTS if name in (*inputs_of(device), *acting)]
        fields = {key: field for name in inputs for key, field in INPUTS[name].fields(device, layout).items()}
        self.projector = Projector(device, layout, texture, fields, readout=_readout(device, layout))
        self.is_exact = CONSTRAINT in acting
        fast = [name for name in inputs if not INPUTS[name].is_current and name not in acting]
        slow = [name for name in fields if name not in fast] + ["damping"] + [CONSTRAINT] * self.is_exact
        self.perturbations = self._perturbations(slow, fast)
        self.given_knots = knots
        self._solvers: dict[tuple[bytes, float], SplineSolver] = {}

    def _perturbations(self, slow: list[str], fast: list[str]) -> Perturbations:
        return Perturbations(slow, fast_with_shift=fast, multipoles=False)

    def _knot_spacing(self) -> np.ndarray:
        of_a_core = _KNOT_SPACING * self.device.exchange_length / self.device.radius / self.metric
        return np.minimum(of_a_core, np.ptp(self.texture.limits(self.device), axis=1) / _FEWEST_INTERVALS)

    def prepare(self, data: Data) -> None:
        q = np.concatenate([data.integrals.q, data.energies.q])
        self.knots = self.given_knots or Knots(q, self._knot_spacing(), periodic_axes(self.texture))

    def _strength(self, samples: Samples) -> float:
        if self.is_exact:
            return self.for_an_exact_response if samples.is_response else _FOR_EXACT_SAMPLES
        if samples.is_response:
            return _FOR_THE_RESPONSE
        return _FOR_ENERGIES if ENERGY in samples.terms else _FOR_INTEGRALS

    def _spline(self, knots: Knots, samples: Samples, values: np.ndarray) -> Coefficients:
        """The factorisation for one set of points and knots serves all their terms."""
        strength = self._strength(samples)
        arrays = samples.q, knots.lattice.corner, knots.lattice.spacing, knots.intervals
        key = b"".join(array.tobytes() for array in arrays), strength
        if key not in self._solvers and self.is_exact:
            self._solvers[key] = Interpolation(knots, samples.q, strength, samples.ripple)
        elif key not in self._solvers:
            self._solvers[key] = Smoothing(knots, samples.q, samples.ripple, strength)
        return self._solvers[key](values)

    def smooth(self, samples: Samples, values: np.ndarray) -> Smooth:
        return self.knots.function(self._spline(self.knots, samples, values), values.shape[1:])

    def _is_stored(self, term: Term) -> bool:
        """A field that has an energy acts through that, so that the fit's error does no work over a turn."""
        if CONSTRAINT in term.factors or term in (MOMENTS, CHI):
            return False
        if term.quantity == "force":
            return not self.projector.fields[term.factors[0]].energy_share
        if term.quantity == "shift":
            return term.factors[0] in self.perturbations.fast_with_shift
        return True

    def _about_the_minimum(self, region: Region, energy: Smooth) -> Region:
        return region

    def _coupling(self, data: Data) -> MultipoleSplines | None:
        return None

    def model(self, data: Data, region: Region) -> Model:
        parities = Parities(self.projector)
        tables: dict[Term, Coefficients] = {}
        for samples in filter(None, data):
            for sampled in filter(self._is_stored, samples.terms):
                table = self._spline(self.knots, samples, samples.terms[sampled])
                for term, part in parities.split(sampled, table):
                    tables[term] = tables.get(term, 0) + part
        energy = self.knots.function(tables[Term("energy", ("stiffness",))], ())
        region = self._about_the_minimum(region, energy)
        expansion = SplineExpansion(
            terms={term: self.knots.stored(table) for term, table in tables.items() if table.any()},
            lattice=self.knots.lattice,
            region=region,
            coupling=self._coupling(data),
            mirrors=parities.symmetries(),
            s_max=as_floats(min(region.s_max, 1)),
        )
        polarity, chirality = self.signs["polarity"], self.signs["chirality"]
        model = Model(self.device, texture=self.texture, expansion=expansion, polarity=polarity, chirality=chirality)
        return trimmed(with_orbit_means(model))


class PlanarSplineFit(SplineFit):
    """Over a position in the plane, which has orbits and couples to neighbours, and which the cells ripple."""

    for_an_exact_response = 1e-4  # here it is smooth

    def _perturbations(self, slow: list[str], fast: list[str]) -> Perturbations:
        """A field in the plane hardly shifts a position, though it does shift such a coordinate as a wall's angle."""
        in_plane = [name for name in fast if name in USUAL_INPUTS]
        return Perturbations(slow, fast=in_plane, fast_with_shift=[name for name in fast if name not in in_plane])

    def _knot_spacing(self) -> np.ndarray:
        return np.full(2, _KNOT_SPACING * self.device.exchange_length / self.device.radius)

    def ripple(self, of_the_cells: Ripple, q: Points) -> Ripple:
        """It changes with the distance from the middle."""
        square = np.sum((q - q.mean(axis=0)) ** 2, axis=1, keepdims=True)
        return np.hstack([of_the_cells, of_the_cells * square])

    def _about_the_minimum(self, region: Region, energy: Smooth) -> Region:
        """The same orbit, with the fitted energy's minimum as its equilibrium."""
        if not isinstance(region, Orbit):
            return region
        near = np.asarray(region.rest) + _REST_GRID
        rest = near[np.argmin(energy(near))]
        offsets = region.border - complex(*rest)
        return Orbit(rest, fourier_series(np.angle(offsets), np.abs(offsets)))

    def _coupling(self, data: Data) -> MultipoleSplines | None:
        if data.response is None:
            return None
        across_the_dot, across_the_orbits = _COUPLING_INTERVALS
        if self.given_knots:
            q, intervals = np.transpose(self.texture.limits(self.device)), across_the_dot
        else:
            q, intervals = data.integrals.q, across_the_orbits
        coarse = Knots(q, np.ptp(q, axis=0) / intervals)
        moments, chi = (self._spline(coarse, data.response, data.response.terms[term]) for term in (MOMENTS, CHI))
        return MultipoleSplines(coarse.lattice, PlanarSpline(moments), PlanarSpline(chi))
