"""A disc's coefficients: even polynomials in s, through the samples' components along r and φ."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial.polynomial import polyadd

from ...devices.device import Device
from ...devices.layout import Flat, Layout
from ...devices.torques import is_tilted, polarizer_azimuth
from ...drives.effective_fields import EffectiveField
from ...drives.inputs import INPUTS
from ...support.batching import Numbers
from ...support.constants import CURRENT_UNIT, ENERGY_UNIT, TIME_UNIT
from ...support.errors import is_traced
from ...support.small import Vector, inner
from ...textures.texture import Signs, Texture
from ...thiele.bases.disc import COEFFICIENTS, HARMONICS, OERSTED
from ...thiele.bases.polynomial import EvenPolynomial, stiffness_of
from ...thiele.bases.splines import Region
from ...thiele.equation import Term
from ...thiele.evidence import Evidence
from ...thiele.model import Model
from ...thiele.patterns import as_a_disc_stores
from ..integrals import DAMPING, ENERGY, GYRO, MAGNETIZATION, Projector
from ..response import CHI, MOMENTS
from ..samples import Data, Fit, Points, Samples, Smooth

_RESPONSE_ORDER = 6  # they are small and smooth corrections
JUDGED = ("G", "D_rr", "D_phiphi", "k0", "kappa_oe", "kappa_st", "m_phi")  # these have an R², and an Oersted slope
_IMAGES = Term("force", ("torque on images",))
# The pairs of pushes that make each power of J.
_TWISTS = {"twist_0": ("damping", "damping"), "twist_1": ("torque", "damping"), "twist_2": ("torque", "torque")}


class Fitted(NamedTuple):
    polynomial: EvenPolynomial
    r_squared: float


def fit_even(samples: Samples, y: np.ndarray, order: int, *, power: int = 0, at_centre: float | None = None) -> Fitted:
    """Least squares for y = s^power c(s), where c is even.

    A coefficient whose definition divides by s is fitted times s, because its samples near the centre are noise.
    A run's samples are reweighted twice, by Cauchy's loss: the first turns hold outliers, which would bend the fit just
    where small orbits need it.
    """
    basis = np.hypot(*samples.q.T)[:, None] ** (np.arange(0, order + 1, 2) + power)
    known = [] if at_centre is None else [at_centre]
    matrix = np.hstack([basis[:, len(known) :], samples.ripple])
    target, weights = y - basis[:, : len(known)] @ known, np.ones(len(y))
    for _ in range(2 if samples.ripple.shape[1] > 3 and target.any() else 0):
        weighted = matrix.T * weights**2  # the normal equations are quick, and exact enough for weights
        misses = np.abs(target - matrix @ np.linalg.lstsq(weighted @ matrix, weighted @ target, rcond=1e-15)[0])
        weights = 1 / np.hypot(1, misses / (4 * np.median(misses) + 1e-300))
    free = np.linalg.lstsq(matrix * weights[:, None], target * weights, rcond=1e-10)[0]
    terms, spread = np.append(known, free)[: basis.shape[1]], np.sum((y - y.mean()) ** 2)
    return Fitted(EvenPolynomial(terms), float(1 - np.sum((y - basis @ terms) ** 2) / spread) if spread else 1.0)


def along_r_and_phi(q: Numbers, values: Numbers, back: bool = False) -> Numbers:
    """Vectors or matrices in the frame of each point, or `back`. A third component is along z."""
    xp = jnp if is_traced((q, values)) else np
    angle = xp.arctan2(q[:, 1], xp.where((q == 0).all(axis=1), 1, q[:, 0])) * (-1 if back else 1)
    cos, sin = (wave(angle).reshape(-1, *[1] * (values.ndim - 2)) for wave in (xp.cos, xp.sin))

    def turned(values: Numbers) -> Numbers:
        x, y, *z = xp.moveaxis(values, -1, 0)
        return xp.stack([x * cos + y * sin, y * cos - x * sin, *z], axis=-1)

    return values if values.ndim == 1 else turned(turned(values).mT).mT if values.ndim == 3 else turned(values)


class _Axial(EffectiveField):
    """The mean of a push over the directions of its polariser."""

    push: EffectiveField
    turns: Float[Array, "turns 3 3"]

    def field(self, m: Flat) -> Vector:
        fields = [self.push.field(jnp.stack([inner(row, list(m)) for row in g])) for g in self.turns]
        return [
            sum(inner(g[:, i], own) for g, own in zip(self.turns, fields, strict=True)) / len(fields) for i in range(3)
        ]


class PolarFit(Fit):
    """`refined` adds two things to the paper's fits. D_rr = D_φφ holds at the centre, as symmetry demands. And the
    energy gets one more term, so that its derivative k0 has the same order as the other coefficients.
    """

    slow, fast, is_local = ("oersted", "torque", "damping"), (), False
    sites = np.linspace(0.083, 0.83, 12) * np.exp(2.4j * np.arange(12))

    def __init__(
        self, device: Device, layout: Layout, texture: Texture, signs: Signs, order: int = 8, refined: bool = True
    ) -> None:
        super().__init__(device, layout, texture, signs)
        self.order, self.refined = order, refined
        pushes = INPUTS["J"].fields(device, layout)
        linear = not is_traced(device.slonczewski_lambda) and device.slonczewski_lambda == 1
        self.angles = np.linspace(0, 2 * np.pi, 1 if not is_tilted(device) else 4 if linear else 8, endpoint=False)
        turns = np.array([[[np.cos(a), np.sin(a), 0], [-np.sin(a), np.cos(a), 0], [0, 0, 1]] for a in self.angles])
        probes = {}
        if is_tilted(device) or not linear:  # on both polarities, and with the polariser turned by each angle
            images = jnp.asarray(np.stack([turns, turns * [1, 1, -1]]), layout.mask.dtype)
            probes[_IMAGES.factors[0]] = pushes["torque"], images
        if is_tilted(device):
            pushes |= {
                name: _Axial(push, images[0], factors=push.factors)
                for name, push in pushes.items()
                if not push.energy_share
            }
        self.projector = Projector(device, layout, texture, pushes, probes)

    @property
    def forced_bias(self) -> np.ndarray:
        return np.multiply(self.device.bias_field, [1, 1, 0])

    def ripple(self, lattice: np.ndarray, q: Points) -> np.ndarray:
        """The cells' ripple changes with s. The staircase rim adds a part in 4φ, and a tilted polariser one in φ."""
        z = q @ [[1], [1j]]
        waves = np.hstack([z**4, z] if is_tilted(self.device) else [z**4])
        return np.hstack([part * np.abs(z) ** n for part in (lattice, waves.real, waves.imag) for n in (0, 2, 4)])

    def evidence(self, samples: Samples) -> dict[str, np.ndarray]:
        return super().evidence(samples) | self.named(samples.q, dict(samples.terms))

    def _order(self, samples: Samples) -> int:
        return min(_RESPONSE_ORDER, 2 * (len(samples.q) // 2) - 2) if samples.is_response else self.order

    def smooth(self, samples: Samples, values: np.ndarray) -> Smooth:
        local = along_r_and_phi(samples.q, values)
        odd = [values.ndim == 2 and i < 2 for i in range(local[0].size)]
        order = self._order(samples) + (2 if values.ndim == 1 and self.refined else 0)
        columns = zip(local.reshape(len(local), -1).T, odd, strict=True)
        fits = [fit_even(samples, column, order, power=power).polynomial for column, power in columns]

        def function(q: Points) -> np.ndarray:
            s = np.hypot(*q.T)
            parts = np.stack([fit(s) * s**power for fit, power in zip(fits, odd, strict=True)], axis=1)
            return along_r_and_phi(q, parts.reshape(-1, *values.shape[1:]), back=True)

        return function

    def _si(self, term: Term) -> Numbers:
        """From this vortex's term in scaled units, to the coefficient for P = +1 and C = +1."""
        force = ENERGY_UNIT / self.device.radius**2
        unit = {"matrix": force * TIME_UNIT, "force": force, "magnetization": 1}[term.quantity]
        return unit * term.scaled({**self.signs, "J": 1 / CURRENT_UNIT})[1]

    def named(self, q: Numbers, terms: dict[Term, Numbers], pushed: tuple[str, ...] = ()) -> dict[str, Numbers]:
        """The samples by the paper's names, or their slopes with the Oersted field if that has `pushed` them.

        A coefficient whose definition divides by s is left multiplied by it.
        """
        entries = {
            "G": (GYRO, (0, 1), 1),
            "D_rr": (DAMPING, (0, 0), -1),
            "D_phiphi": (DAMPING, (1, 1), -1),
            "s_kappa_oe": (Term("force", ("oersted",)), (0,), -1),
            "s_kappa_st": (Term("force", ("torque",)), (1,), -1),
            "s_kappa_fl": (Term("force", ("field_like",)), (0,), -1),
            "s_m_phi": (MAGNETIZATION, (1,), 1),
            "m_z": (MAGNETIZATION, (2,), 1),
        }
        found = {"s_kappa_fl": 0 * q[:, 0], "s_kappa_st_odd": 0 * q[:, 0]} if not pushed else {}
        for name, ((quantity, factors), index, sign) in entries.items():
            if (values := terms.get(Term(quantity, factors + pushed))) is not None:
                quantity, factors = COEFFICIENTS[name.removeprefix("s_")].term
                unit = self._si(Term(quantity, factors + (OERSTED if pushed else ())))
                found[name] = sign * unit * along_r_and_phi(q, values)[:, *index]
        if _IMAGES in terms and not pushed:
            found |= self._harmonics(q, terms[_IMAGES])
            found["s_kappa_st"] -= self.signs["polarity"] * found["s_kappa_st_odd"]
        return found

    def _harmonics(self, q: Numbers, forces: Numbers) -> dict[str, Numbers]:
        """The torque's force by its parity in P, and by its harmonics in the polariser's angle θ to φ̂."""
        xp = jnp if is_traced((q, forces)) else np
        own, flipped = xp.moveaxis(-along_r_and_phi(q, forces), 1, 0)
        polarizer = self.angles + np.arctan2(*polarizer_azimuth(self.device)[::-1])
        theta = np.pi / 2 - polarizer[None] + xp.arctan2(q[:, 1:], xp.where((q == 0).all(1)[:, None], 1, q[:, :1]))
        parts = (own + flipped) / 2, (own - flipped) / 2
        found = {"s_kappa_st_odd": parts[1][..., 1].mean(axis=1) * self._si(COEFFICIENTS["kappa_st_odd"].term)}
        for name, one in HARMONICS.items():
            if one.order < len(self.angles) / 2:
                wave = (xp.sin, xp.cos)[one.axis](one.order * theta)
                found[f"torque_{name}"] = (
                    2 * (parts[one.odd][..., one.axis] * wave).mean(axis=1) * self._si(one.coefficient.term)
                )
        return found

    def _pair(
        self, samples: Samples, radial: np.ndarray, azimuthal: np.ndarray, order: int, power: int = 0
    ) -> list[Fitted]:
        """Two components that by symmetry are equal at the centre."""
        mean = fit_even(samples, (radial + azimuthal) / 2, order, power=power).polynomial(0)
        return [fit_even(samples, own, order, power=power, at_centre=mean) for own in (radial, azimuthal)]

    def _stiffness(self, samples: Samples, energy: np.ndarray, term: Term) -> Fitted:
        fit = fit_even(samples, energy, self._order(samples) + 2 * self.refined)
        return Fitted(stiffness_of(fit.polynomial, 1.0) * self._si(term), fit.r_squared)

    def _even_fits(self, samples: Samples, named: dict[str, np.ndarray]) -> dict[str, Fitted]:
        order, fits = self._order(samples), {}
        for name in COEFFICIENTS:
            for key, power in ((name, 0), (f"s_{name}", 1)):
                if key in named:
                    fits[name] = fit_even(samples, named[key], order, power=power)
        if self.refined and "D_rr" in named:
            fits["D_rr"], fits["D_phiphi"] = self._pair(samples, named["D_rr"], named["D_phiphi"], order)
        return fits

    def model(self, data: Data, region: Region) -> Model:
        samples, energies, _ = data
        named = self.named(samples.q, dict(samples.terms))
        fits = self._even_fits(samples, named)
        fits["k0"] = self._stiffness(energies, energies.terms[ENERGY], COEFFICIENTS["k0"].term)
        # Unlike the force, the energy includes the shift that the field's own deformation makes.
        oersted = self._stiffness(samples, samples.terms[Term("energy", ("oersted",))], COEFFICIENTS["kappa_oe"].term)
        fields: dict = {name: fit.polynomial for name, fit in fits.items()} | {"in_plane_torque": {}, **self.signs}
        for (name, one), other in zip(HARMONICS.items(), list(HARMONICS)[2:], strict=False):
            if one.axis == 0 and f"torque_{name}" in named:
                pair = self._pair(samples, named[f"torque_{name}"], named[f"torque_{other}"], 6, one.order - 1)
                fields["in_plane_torque"] |= {name: pair[0].polynomial, other: pair[1].polynomial}
        if data.response is not None:
            fields |= self._deformations(samples, data.response, fields, oersted.polynomial)
        return Model(
            self.device,
            s_max=region.furthest,
            in_plane_bias=self.device.bias_field[:2] if any(self.device.bias_field[:2]) else (),
            evidence=Evidence(r_squared={name: fits[name].r_squared for name in JUDGED}),
            **fields,
        )

    def _deformations(self, samples: Samples, response: Samples, fields: dict, oersted: EvenPolynomial) -> dict:
        """The Oersted slopes, the twist, χ and the moments."""
        terms, s = response.terms, np.hypot(*response.q.T)
        named = self.named(response.q, dict(terms), ("oersted",))
        slopes = {name: fit.polynomial for name, fit in self._even_fits(response, named).items() if name in JUDGED}
        slopes["G"] = self._even_fits(samples, self.named(samples.q, dict(samples.terms), ("oersted",)))["G"].polynomial
        slopes["k0"] = EvenPolynomial(polyadd(oersted.coefficients, -fields["kappa_oe"].coefficients))
        second = terms[Term("energy", ("oersted", "oersted"))] + terms[Term("stored", ("oersted", "oersted"))]
        slopes["kappa_oe"] = self._stiffness(response, 2 * second, Term("force", OERSTED + OERSTED)).polynomial
        found: dict = {"oersted_slopes": slopes}

        speed = -fields["k0"](s) / fields["G"](s) * TIME_UNIT * self.signs["polarity"] * s
        for name, pair in _TWISTS.items():
            pulls, stored, term = 0 * s, 0 * s, COEFFICIENTS[name].term
            for pushed, by in {pair, pair[::-1]}:
                stored += terms[Term("stored", (pushed, by))]
                if pushed == "damping":
                    pulls += along_r_and_phi(response.q, terms[Term("damping", (by,))])[:, 0, 1] * speed
                else:
                    pulls -= along_r_and_phi(response.q, terms[Term("force", (pushed, by))])[:, 0]
            direct = fit_even(response, pulls * self._si(term), self._order(response), power=1).polynomial
            found[name] = EvenPolynomial(
                polyadd(direct.coefficients, self._stiffness(response, stored, term).polynomial.coefficients)
            )

        moments = terms[MOMENTS] * self.texture.mirror({"chirality": self.signs["chirality"]})[:, None]
        stored = as_a_disc_stores(moments, terms[CHI], response.q @ [1, 1j])
        chi = self._pair(response, stored.pop("chi_rr")[0], stored.pop("chi_phiphi")[0], self._order(response))
        found["moments"] = {
            name: fit_even(response, values, 6 if power < 3 else 2, power=power).polynomial
            for name, (values, power) in stored.items()
        } | {"m 0 0": fields["m_phi"]}
        return found | {"chi_rr": chi[0].polynomial, "chi_phiphi": chi[1].polynomial}
