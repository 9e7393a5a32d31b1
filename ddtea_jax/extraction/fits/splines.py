"""Any dot's coefficients, as splines over the coordinates."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from ...devices.device import USUAL_INPUTS, Device
from ...devices.layout import Flat, Layout
from ...devices.torques import current_profile, is_uniformly_driven, polarizer_on
from ...drives.effective_fields import as_flat, parity
from ...drives.inputs import INPUTS, inputs_of
from ...textures.texture import Signs, Texture
from ...thiele.bases.maps import Maps
from ...thiele.bases.splines import Multipoles, Orbits, Region, Spline
from ...thiele.changes import with_orbit_means
from ...thiele.equation import Term
from ...thiele.model import Model
from ..integrals import CONSTRAINT, ENERGY, Projector
from ..response import CHI, MOMENTS
from ..samples import Data, Fit, Points, Samples, Smooth
from .regions import fourier_series
from .smoothing import EXACT, Knots, Smoother

_SITES = np.arange(40)


def _readout(device: Device, layout: Layout) -> Flat | None:
    if is_uniformly_driven(device):
        return None
    profile = current_profile(device, layout)
    share = layout.inside[0] if profile is None else jnp.abs(profile)
    return as_flat(
        [0.0 if part is None else part * share / share.sum() for part in polarizer_on(device, layout)], layout
    )


class SplineFit(Fit):
    """Unless it is given its `knots`, they are about as close as a core is wide.

    `also_slow` names inputs that acted on the states, or `CONSTRAINT`.
    """

    is_local = True
    sites = 0.85 * np.sqrt((_SITES + 0.5) / len(_SITES)) * np.exp(2.399963j * _SITES)  # as in a sunflower

    def __init__(
        self,
        device: Device,
        layout: Layout,
        texture: Texture,
        signs: Signs,
        knots: Knots | None = None,
        also_slow: Sequence[str] = (),
    ) -> None:
        super().__init__(device, layout, texture, signs)
        inputs = {name: one for name, one in INPUTS.items() if name in (*inputs_of(device), *also_slow)}
        pushes = {name: push for one in inputs.values() for name, push in one.fields(device, layout).items()}
        self.projector = Projector(device, layout, texture, pushes, {}, _readout(device, layout))
        fields = {name for name, one in inputs.items() if not one.is_current} - set(also_slow)
        self.fast = [name for name, push in pushes.items() if push.factors[0] in fields]
        # A field in the plane hardly shifts a position, but it does shift such a coordinate as a wall's angle.
        self.followed = [name for name in self.fast if name not in USUAL_INPUTS or not texture.gyrates]
        self.slow = [*(name for name in pushes if name not in self.fast), "damping", *({CONSTRAINT} & set(also_slow))]
        self.given_knots = knots
        self._smoothers: dict[bytes, Smoother] = {}

    def ripple(self, lattice: np.ndarray, q: Points) -> np.ndarray:
        if not self.texture.gyrates:
            return lattice[:, :0]
        return np.hstack([lattice, lattice * np.sum((q - q.mean(axis=0)) ** 2, axis=1, keepdims=True)])

    def _spline(self, knots: Knots, samples: Samples, values: np.ndarray) -> np.ndarray:
        key = b"".join(
            own.tobytes() for own in (samples.q, knots.lattice.corner, knots.lattice.spacing, knots.intervals)
        )
        if key not in self._smoothers:
            self._smoothers[key] = Smoother(knots, samples.q, samples.ripple)
        if CONSTRAINT in self.slow:  # whose samples have no noise
            return self._smoothers[key](values, 100 * EXACT if samples.is_response else EXACT, searched=False)
        return self._smoothers[key](values, 0.3 if samples.is_response else 1e-3 if ENERGY in samples.terms else 1e-4)

    def prepare(self, data: Data) -> None:
        device, texture = self.device, self.texture
        spacing = 1.3 * device.exchange_length / device.radius / self.metric
        if not texture.gyrates:
            spacing = np.minimum(spacing, np.ptp(texture.limits(device), axis=1) / 14)
        q, periodic = (
            np.concatenate([data.integrals.q, data.energies.q]),
            np.array([one.periodic for one in texture.coordinates]),
        )
        self.knots = self.given_knots or Knots(q, spacing, periodic)

    def smooth(self, samples: Samples, values: np.ndarray) -> Smooth:
        return self.knots.function(self._spline(self.knots, samples, values), values.shape[1:])

    def _odd_in(self, name: str) -> dict[str, float]:
        """The parity of a push under each of the texture's mirrors: ±1, or in between if it has none."""
        mirrors = self.texture.mirrors.items()
        if name == "damping":  # whose field follows the sense of the free motion
            return {sign: float(np.prod(mirror)) for sign, mirror in mirrors}
        return {sign: parity(self.projector.pushes[name], mirror, self.layout) for sign, mirror in mirrors}

    def _mirrors(self, parities: dict[str, dict[str, float]]) -> tuple[str, ...]:
        """The signs whose other value leaves the energy as it is, and each push as it is or reversed."""
        bias, axis = np.array(self.device.bias_field), np.multiply(self.device.anisotropy_axis, self.device.anisotropy)
        return tuple(
            sign
            for sign, mirror in self.texture.mirrors.items()
            if np.allclose(bias * mirror, bias)
            and np.isclose(abs(axis * mirror @ axis), axis @ axis)
            and (not self.device.dmi or mirror[0] == mirror[1] == mirror[2])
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
            own += [name] if name == "damping" else self.projector.pushes[name].factors
        signs = np.ones((spline.shape[-1], len(self.texture.mirrors)))
        for column, (sign, mirror) in enumerate(self.texture.mirrors.items()):
            flips = {"gyro": np.prod(mirror, keepdims=True), "magnetization": np.array(mirror)}
            flips["alignment"] = flips["gyro"] * np.copysign(1, parities["torque"][sign])
            signs[:, column] = flips.get(term.quantity, np.ones(1))
            signs[:, column] *= np.prod([np.copysign(1, parities[name][sign]) for name in term.factors])
        for pattern in np.unique(signs, axis=0):
            odd = [sign for sign, value in zip(self.texture.mirrors, pattern, strict=True) if value < 0]
            yield Term(quantity, tuple(sorted(own + odd))), spline * (signs == pattern).all(axis=1)

    def _is_wanted(self, term: Term) -> bool:
        """A push that has an energy acts through that, so that the fit's error does no work over a turn."""
        if CONSTRAINT in term.factors:
            return False
        if term.quantity == "force":
            return not self.projector.pushes[term.factors[0]].energy_share
        if term.quantity == "shift":
            return term.factors[0] in self.followed
        return term not in (MOMENTS, CHI)

    def _about_the_rest(self, region: Orbits, energy: Smooth) -> Orbits:
        near = region.rest + 0.002 * (np.indices((81, 81)).reshape(2, -1).T - 40)
        rest = near[np.argmin(energy(near))]
        offsets = region.border - complex(*rest)
        return Orbits(rest, fourier_series(np.angle(offsets), np.abs(offsets)))

    def _coupling(self, data: Data) -> Multipoles | None:
        if not (data.response and CHI in data.response.terms):
            return None
        q = np.transpose(self.texture.limits(self.device)) if self.given_knots else data.integrals.q
        coarse, terms = Knots(q, np.ptp(q, axis=0) / (7 if self.given_knots else 5)), data.response.terms
        return Multipoles(
            coarse.lattice, *(Spline(self._spline(coarse, data.response, terms[t])) for t in (MOMENTS, CHI))
        )

    def model(self, data: Data, region: Region) -> Model:
        parities, terms = (
            {name: self._odd_in(name) for name in (*self.projector.pushes, "damping")},
            dict[Term, np.ndarray](),
        )
        for samples in filter(None, data):
            for term in filter(self._is_wanted, samples.terms):
                for key, part in self._stored(term, self._spline(self.knots, samples, samples.terms[term]), parities):
                    terms[key] = terms.get(key, 0) + part
        if isinstance(region, Orbits):
            region = self._about_the_rest(region, self.knots.function(terms[Term("energy", ("stiffness",))], ()))
        maps = Maps(
            {term: self.knots.stored(spline) for term, spline in terms.items() if spline.any()},
            self.knots.lattice,
            region,
            self._coupling(data),
            self._mirrors(parities),
            radius=self.device.radius,
            polarity=self.signs["polarity"],
        )
        signs: dict = dict(self.signs)
        model = Model(self.device, s_max=min(region.furthest, 1), maps=maps, texture=self.texture, **signs)
        return with_orbit_means(model)
