"""A disc's coefficients: even polynomials in s, through the samples' components along r and φ."""

import numpy as np

from ...bases import polar_terms as polar
from ...bases.basis import Term
from ...bases.multipoles import Multipoles, as_a_disc_stores
from ...bases.polar import PolarExpansion
from ...bases.polar_terms import TORQUE_HARMONICS, PolarTerm, PolarTerms
from ...bases.polynomial import EvenPolynomial, stiffness_of, sum_of
from ...bases.regions import Points, Region
from ...compat.paper import NAMES, SAMPLE_NAMES
from ...devices.device import Device
from ...devices.layout import Layout
from ...devices.torques import is_tilted
from ...support.arrays import Floats, as_floats
from ...support.constants import TIME_UNIT
from ...textures.texture import Signs, Texture
from ...thiele.evidence import Evidence
from ...thiele.model import Model
from ..projection.integrals import ENERGY
from ..projection.response import CHI, MOMENTS, Perturbations
from ..projection.samples import Data, Samples, Smooth
from .even import Fitted, fit_even, fit_pair
from .fit import Fit, Ripple
from .polar_samples import PHI, PolarSampler, PolarSamples, R, azimuth, in_turned_axes

# These have an R², and an Oersted slope.
MAIN_TERMS = (
    polar.GYROTROPIC,
    polar.RADIAL_DAMPING,
    polar.AZIMUTHAL_DAMPING,
    polar.STIFFNESS,
    polar.OERSTED_STIFFNESS,
    polar.SPIN_TORQUE,
    polar.AZIMUTHAL_MOMENT,
)
_CORRECTION_ORDER = 6  # of the response, the harmonics and the moments, which are small and smooth
_HIGH_POWER = 3  # a moment that starts with s³ or later shows little more than that power
_ORDER_AT_A_HIGH_POWER = 2
_TIMES_S = ("r", "phi", "curling")  # the angular parts that are in proportion to s
_TWISTING_FIELDS = ("damping", "damping"), ("torque", "damping"), ("torque", "torque")  # for each of `polar.TWISTS`
_SPIRAL = 2.4  # rad between sites: near the golden angle, so that they line up with no direction of the mesh


class PolarFit(Fit):
    """`refined` adds two things to the paper's fits. D_rr = D_φφ holds at the centre, as symmetry demands. And the
    energy gets one more term, so that its derivative k0 has the same order as the other coefficients.
    """

    is_local = False
    sites = np.linspace(0.083, 0.83, 12) * np.exp(1j * _SPIRAL * np.arange(12))
    perturbations = Perturbations(slow=("oersted", "torque", "damping"))

    def __init__(
        self, device: Device, layout: Layout, texture: Texture, signs: Signs, order: int = 8, refined: bool = True
    ) -> None:
        super().__init__(device, layout, texture, signs)
        self.order = order
        self.refined = refined
        self.sampler = PolarSampler(device, layout, texture, signs)
        self.projector = self.sampler.projector

    @property
    def bias_as_a_force(self) -> np.ndarray:
        return np.multiply(self.device.bias_field, [1, 1, 0])

    def ripple(self, of_the_cells: Ripple, q: Points) -> Ripple:
        """The cells' ripple changes with s. The staircase rim adds a part in 4φ, and a tilted polariser one in φ."""
        z = q @ [[1], [1j]]
        waves = np.hstack([z**4, z] if is_tilted(self.device) else [z**4])
        return np.hstack([part * np.abs(z) ** n for part in (of_the_cells, waves.real, waves.imag) for n in (0, 2, 4)])

    def evidence(self, samples: Samples) -> dict[str, np.ndarray]:
        values = self.sampler.values(samples.q, samples.terms)
        return super().evidence(samples) | {SAMPLE_NAMES[term]: np.asarray(values[term]) for term in values}

    def _order(self, samples: Samples) -> int:
        if not samples.is_response:
            return self.order
        return min(_CORRECTION_ORDER, 2 * (len(samples.q) // 2) - 2)  # with two points for each coefficient

    def _energy_order(self, samples: Samples) -> int:
        return self._order(samples) + (2 if self.refined else 0)

    def smooth(self, samples: Samples, values: np.ndarray) -> Smooth:
        columns = np.asarray(in_turned_axes(azimuth(samples.q), values)).reshape(len(values), -1).T
        is_vector = values.ndim == 2
        powers = [1 if is_vector and axis in (R, PHI) else 0 for axis in range(len(columns))]  # those are odd in s
        order = self._energy_order(samples) if values.ndim == 1 else self._order(samples)
        fits = [fit_even(samples, y, order, power=power).polynomial for y, power in zip(columns, powers, strict=True)]

        def function(q: Points) -> np.ndarray:
            s = np.hypot(*q.T)
            components = np.stack([fit(s) * s**power for fit, power in zip(fits, powers, strict=True)], axis=1)
            return np.asarray(in_turned_axes(-azimuth(q), components.reshape(-1, *values.shape[1:])))

        return function

    def _stiffness(self, samples: Samples, energy: np.ndarray, term: PolarTerm) -> Fitted:
        """k = (dE/ds)/s."""
        fit = fit_even(samples, energy, self._energy_order(samples))
        return Fitted(stiffness_of(fit.polynomial, 1.0) * self.sampler.to_si(term), fit.r_squared)

    def _axial_fits(self, samples: Samples, values: PolarSamples) -> dict[PolarTerm, Fitted]:
        order = self._order(samples)
        fits = {
            term: fit_even(samples, np.asarray(y), order, power=int(term.angular_part in _TIMES_S))
            for term, y in values.items()
            if term not in polar.HARMONIC_TERMS
        }
        for radial in [term for term in fits if self.refined and term.angular_part == "rr"]:
            azimuthal = radial._replace(angular_part="phiphi")
            pair = np.asarray(values[radial]), np.asarray(values[azimuthal])
            fits[radial], fits[azimuthal] = fit_pair(samples, *pair, order)
        return fits

    def _harmonics(self, samples: Samples, values: PolarSamples) -> PolarTerms:
        terms = {}
        for radial in TORQUE_HARMONICS:
            if radial.direction == "r" and radial.term in values:
                azimuthal = radial._replace(direction="phi")
                pair = np.asarray(values[radial.term]), np.asarray(values[azimuthal.term])
                along_r, along_phi = fit_pair(samples, *pair, _CORRECTION_ORDER, power=radial.order - 1)
                terms[radial.term] = along_r.polynomial
                terms[azimuthal.term] = along_phi.polynomial
        return terms

    def model(self, data: Data, region: Region) -> Model:
        samples, energies, response = data
        values = self.sampler.values(samples.q, samples.terms)
        fits = self._axial_fits(samples, values)
        fits[polar.STIFFNESS] = self._stiffness(energies, energies.terms[ENERGY], polar.STIFFNESS)
        terms = {term: fit.polynomial for term, fit in fits.items()} | dict(self._harmonics(samples, values))
        moments: dict[str, EvenPolynomial] = {}
        if response is not None:
            terms |= self._oersted_slopes(samples, response, terms)
            terms |= self._twists(response, terms)
            susceptibilities, moments = self._multipoles(response)
            terms |= susceptibilities
            moments["m 0 0"] = terms[polar.AZIMUTHAL_MOMENT]  # which all samples tell, and not only the response's
        bias = self.device.bias_field[:2] if any(self.device.bias_field[:2]) else ()
        return Model(
            self.device,
            expansion=PolarExpansion(
                polar_terms=terms, s_max=as_floats(region.s_max), moments=moments, in_plane_bias=bias
            ),
            polarity=self.signs["polarity"],
            chirality=self.signs["chirality"],
            evidence=Evidence(r_squared={NAMES[term]: fits[term].r_squared for term in MAIN_TERMS}),
        )

    def _oersted_slopes(self, samples: Samples, response: Samples, terms: PolarTerms) -> PolarTerms:
        """The derivative of each main term by u = C J, as the Oersted field deforms the vortex.

        The damping's, the torque's and the moment's are in the response. G's comes from the shift, and so is among the
        samples. The stiffnesses' come from the energy E + u E₁ + u² E₂, whose stiffness is k0(u) + u κ_Oe(u).
        """
        fits = self._axial_fits(response, self.sampler.oersted_slopes(response.q, response.terms))
        fits |= self._axial_fits(samples, self.sampler.oersted_slopes(samples.q, samples.terms))
        slopes = {
            term.oersted_slope: fits[term.oersted_slope].polynomial for term in MAIN_TERMS if term.oersted_slope in fits
        }

        # ∂k0/∂u = (dE₁/ds)/s − κ_Oe, because E₁ includes the shift that the deformation makes, and κ_Oe does not.
        with_shift = self._stiffness(samples, samples.terms[Term("energy", ("oersted",))], polar.OERSTED_STIFFNESS)
        slopes[polar.STIFFNESS.oersted_slope] = sum_of(with_shift.polynomial, terms[polar.OERSTED_STIFFNESS] * -1)

        # ∂κ_Oe/∂u = 2 (dE₂/ds)/s, where E₂ is the Zeeman energy of the deformation, and the energy that it stores.
        twice = "oersted", "oersted"
        quadratic = response.terms[Term("energy", twice)] + response.terms[Term("stored", twice)]
        slope = polar.OERSTED_STIFFNESS.oersted_slope
        slopes[slope] = self._stiffness(response, 2 * quadratic, slope).polynomial
        return slopes

    def _twists(self, response: Samples, terms: PolarTerms) -> PolarTerms:
        """The stiffnesses of second order in the damping and the torque, which twist the vortex.

        Let f_ab be the inward force of the field a on the deformation by the field b, and S_ab = ½ ∫ Ms b_a·δm_b dV the
        stored energy. A pair of fields then adds the stiffness Σ (f_ab + dS_ab/ds)/s, summed over both its orders.
        """
        s, phi = np.hypot(*response.q.T), azimuth(response.q)
        omega = -terms[polar.STIFFNESS](s) / terms[polar.GYROTROPIC](s) * TIME_UNIT * self.signs["polarity"]

        def inward_force(acting: str, deforming: str) -> Floats:
            if acting == "damping":  # D_rφ times the speed
                return in_turned_axes(phi, response.terms[Term("damping", (deforming,))])[:, R, PHI] * (omega * s)
            return -in_turned_axes(phi, response.terms[Term("force", (acting, deforming))])[:, R]

        twists = {}
        for term, fields in zip(polar.TWISTS, _TWISTING_FIELDS, strict=True):
            both_ways = sorted({fields, fields[::-1]})
            force = np.sum([inward_force(*pair) for pair in both_ways], axis=0)
            stored = np.sum([response.terms[Term("stored", pair)] for pair in both_ways], axis=0)
            direct = fit_even(response, force * self.sampler.to_si(term), self._order(response), power=1)
            twists[term] = sum_of(direct.polynomial, self._stiffness(response, stored, term).polynomial)
        return twists

    def _multipoles(self, response: Samples) -> tuple[PolarTerms, dict[str, EvenPolynomial]]:
        """The susceptibilities to a uniform field, and the `moments`."""
        to_positive_chirality = self.texture.mirror({"chirality": self.signs["chirality"]})[:, None]
        multipoles = Multipoles(response.terms[MOMENTS] * to_positive_chirality, response.terms[CHI])
        stored = as_a_disc_stores(multipoles, response.q @ [1, 1j])
        chi_rr, chi_phiphi = fit_pair(
            response, stored["chi_rr"].values, stored["chi_phiphi"].values, self._order(response)
        )
        uniform = {
            polar.RADIAL_SUSCEPTIBILITY: chi_rr.polynomial,
            polar.AZIMUTHAL_SUSCEPTIBILITY: chi_phiphi.polynomial,
        }
        moments = {}
        for name, (values, power) in stored.items():
            if name not in ("chi_rr", "chi_phiphi"):
                order = _CORRECTION_ORDER if power < _HIGH_POWER else _ORDER_AT_A_HIGH_POWER
                moments[name] = fit_even(response, values, order, power=power).polynomial
        return uniform, moments
