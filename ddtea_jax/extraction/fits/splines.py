"""Any dot's coefficients, as splines over the coordinates."""

from collections.abc import Iterator

import numpy as np

from ...devices.device import Device
from ...devices.layout import Layout
from ...drives.inputs import INPUTS
from ...drives.pushes import parity
from ...textures.texture import Signs, Texture
from ...thiele.bases.maps import Maps
from ...thiele.bases.splines import Multipoles, Orbits, Spline
from ...thiele.equation import Term
from ...thiele.model import Model, with_orbit_means
from ..integrals import ENERGY, Specimen
from ..response import CHI, MOMENTS
from ..samples import Data, Fit, Points, Samples, Smooth
from .smoothing import Knots, Smoother

_SITES = np.arange(40)
_CIRCLE = np.exp(1j * np.linspace(0, 2 * np.pi, 360, endpoint=False))


def fourier_series(angle: np.ndarray, values: np.ndarray, drift: np.ndarray | None = None) -> np.ndarray:
    """As the `edge` of `Orbits`. Any part that goes as `drift` is left out."""
    waves = np.exp(1j * np.outer(angle, np.arange(9)))
    basis = np.column_stack([waves.real, waves.imag, 0 * angle if drift is None else drift])
    return np.linalg.lstsq(basis, values, rcond=1e-3)[0][:-1].reshape(2, -1)


def border_of(region: Orbits) -> np.ndarray:
    """Complex points on its edge."""
    return complex(*region.rest) + region.radius(_CIRCLE.real, _CIRCLE.imag) * _CIRCLE


class SplineFit(Fit):
    is_local = True
    sites = 0.85 * np.sqrt((_SITES + 0.5) / len(_SITES)) * np.exp(2.399963j * _SITES)  # as in a sunflower

    def __init__(self, device: Device, layout: Layout, texture: Texture, signs: Signs) -> None:
        super().__init__(device, layout, texture, signs)
        inputs = [INPUTS[name] for name in ("J", "Bx", "By")]
        pushes = [(one, name, push) for one in inputs for name, push in one.pushes(device, layout).items()]
        self.specimen = Specimen(device, layout, texture, {name: push for _, name, push in pushes}, {})
        self.slow = [*(name for one, name, _ in pushes if one.is_current), "damping"]
        self.fast = [name for one, name, _ in pushes if not one.is_current]
        self.spacing = np.full(2, 1.3 * device.exchange_length / device.radius)
        self._smoothers: dict[bytes, Smoother] = {}

    def ripple(self, lattice: np.ndarray, q: Points) -> np.ndarray:
        return np.hstack([lattice, lattice * np.sum((q - q.mean(axis=0)) ** 2, axis=1, keepdims=True)])

    def _spline(self, knots: Knots, samples: Samples, values: np.ndarray) -> np.ndarray:
        key = samples.q.tobytes() + knots.lattice.corner.tobytes()
        if key not in self._smoothers:
            self._smoothers[key] = Smoother(knots, samples.q, samples.ripple)
        return self._smoothers[key](values, 0.3 if CHI in samples.terms else 1e-3 if ENERGY in samples.terms else 1e-4)

    def prepare(self, data: Data) -> None:
        self.knots = Knots(np.concatenate([data.integrals.q, data.energies.q]), self.spacing)

    def smooth(self, samples: Samples, values: np.ndarray) -> Smooth:
        knots = self.knots
        spline = self._spline(knots, samples, values).reshape(-1, values[0].size)
        return lambda q: (knots.basis(q) @ spline).reshape(-1, *values.shape[1:])

    def _odd_in(self, name: str) -> dict[str, float]:
        """The parity of a push under each of the texture's mirrors: ±1, or in between if it has none."""
        mirrors = self.texture.mirrors.items()
        if name == "damping":  # whose field follows the sense of the free motion
            return {sign: float(np.prod(mirror)) for sign, mirror in mirrors}
        return {sign: parity(self.specimen.pushes[name], mirror, self.layout) for sign, mirror in mirrors}

    def _mirrors(self, parities: dict[str, dict[str, float]]) -> tuple[str, ...]:
        """The signs whose other value leaves the energy as it is, and each push as it is or reversed."""
        bias, axis = np.array(self.device.bias_field), np.multiply(self.device.anisotropy_axis, self.device.anisotropy)
        return tuple(
            sign
            for sign, mirror in self.texture.mirrors.items()
            if np.allclose(bias * mirror, bias)
            and np.isclose(abs(axis * mirror @ axis), axis @ axis)
            and all(np.isclose(abs(own[sign]), 1, atol=1e-4) for own in parities.values())
        )

    def _stored(
        self, term: Term, spline: np.ndarray, parities: dict[str, dict[str, float]]
    ) -> Iterator[tuple[Term, np.ndarray]]:
        """The term in the model's inputs and parameters, in a part for each way that its components are mirrored."""
        quantity, own = {
            "gyro": ("matrix", []),
            "damping": ("matrix", ["damping"]),
            "stored": ("energy", []),
            "energy": ("energy", [] if term.factors else ["stiffness"]),
        }.get(term.quantity, (term.quantity, []))
        for name in term.factors:
            own += [name] if name == "damping" else self.specimen.pushes[name].factors
        signs = np.ones((spline.shape[-1], len(self.texture.mirrors)))
        for column, (sign, mirror) in enumerate(self.texture.mirrors.items()):
            flips = {"gyro": np.prod(mirror, keepdims=True), "magnetization": np.array(mirror)}
            signs[:, column] = flips.get(term.quantity, np.ones(1))
            signs[:, column] *= np.prod([np.copysign(1, parities[name][sign]) for name in term.factors])
        for pattern in np.unique(signs, axis=0):
            odd = [sign for sign, value in zip(self.texture.mirrors, pattern, strict=True) if value < 0]
            yield Term(quantity, tuple(sorted(own + odd))), spline * (signs == pattern).all(axis=1)

    def _is_wanted(self, term: Term) -> bool:
        """A push that has an energy acts through that, so that the fit's error does no work over a turn."""
        if term.quantity == "force":
            return not self.specimen.pushes[term.factors[0]].energy_share
        return term.quantity != "shift" and term not in (MOMENTS, CHI)

    def model(self, data: Data, region: Orbits) -> Model:
        parities, terms = {name: self._odd_in(name) for name in (*self.slow, *self.fast)}, dict[Term, np.ndarray]()
        for samples in filter(None, data):
            for term in filter(self._is_wanted, samples.terms):
                for key, part in self._stored(term, self._spline(self.knots, samples, samples.terms[term]), parities):
                    terms[key] = terms.get(key, 0) + part
        coupling = None
        if response := data.response:
            coarse = Knots(data.integrals.q, np.ptp(data.integrals.q, axis=0) / 5)
            moments, chi = (Spline(self._spline(coarse, response, response.terms[term])) for term in (MOMENTS, CHI))
            coupling = Multipoles(coarse.lattice, moments, chi)

        near = region.rest + 0.002 * (np.indices((81, 81)).reshape(2, -1).T - 40)
        rest = near[np.argmin(self.knots.basis(near) @ terms[Term("energy", ("stiffness",))].ravel())]
        border = border_of(region)
        offsets = border - complex(*rest)
        maps = Maps(
            {term: spline for term, spline in terms.items() if spline.any()},
            self.knots.lattice,
            Orbits(rest, fourier_series(np.angle(offsets), np.abs(offsets))),
            coupling,
            self._mirrors(parities),
            radius=self.device.radius,
            polarity=self.signs["polarity"],
        )
        signs: dict = dict(self.signs)
        return with_orbit_means(Model(self.device, s_max=min(np.abs(border).max(), 1), maps=maps, **signs))
