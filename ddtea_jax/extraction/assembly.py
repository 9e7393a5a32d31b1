"""A model from sampled integrals, energies and responses, whether a run or the steady solver gave them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polymul

from ..devices.device import Device
from ..thiele.coefficients import COEFFICIENTS, Evidence
from ..thiele.equation import CURRENT_UNIT, TIME_UNIT
from ..thiele.model import Model
from ..thiele.patterns import POWERS
from ..thiele.polynomial import EvenPolynomial, energy_of
from .fits import Fit, Samples, fit_coefficients, fit_even, fit_in_plane_torque, fit_tensor

_SLOPED = ("G", "D_rr", "D_phiphi", "k0", "kappa_oe", "kappa_st", "m_phi")
_ORDER = 6  # of the responses, which are small and smooth corrections


class Data(NamedTuple):
    """Each has "s". The first two also have "CJ" and "PJ", which are zero for a state under no current."""

    integrals: Samples
    energies: Samples
    response: Samples  # may be empty

    def within(self, s_max: float) -> "Data":
        return Data(*({name: values[part["s"] <= s_max] for name, values in part.items()} for part in self))


class _Deformations(NamedTuple):
    terms: dict[str, EvenPolynomial]  # χ and the twist
    slopes: dict[str, EvenPolynomial]  # per unit of C·J
    shift: EvenPolynomial  # c(s), per unit of C·J
    stored: list[EvenPolynomial]  # the twist's energy, for each power of P·J


def _deformations(response: Samples, fits: dict[str, Fit], radius: float) -> _Deformations:
    s = response["s"]
    sites, order = response | {"CJ": 0 * s}, min(_ORDER, 2 * (len(s) // 2) - 2)

    def fitted(values: np.ndarray, power: int) -> EvenPolynomial:
        return fit_even(sites, values, order, sloped=False, power=power).value

    def tensor(*names: Any) -> list[EvenPolynomial]:
        return [fit.value for fit in fit_tensor(sites, names, order, sloped=False).values()]

    shift = fitted(response["s_shift"], 1)

    def moved(name: str) -> EvenPolynomial:
        """G and the energy do not change with a free deformation, so all their change is from its shift s c(s)."""
        terms: np.ndarray = polymul(shift.coefficients, fits[name].value.coefficients)
        return EvenPolynomial(terms * 2 * np.arange(1, len(terms) + 1))

    slopes = {name: moved(name) for name in ("G", "k0")}
    slopes |= zip(("D_rr", "D_phiphi"), tensor("slope_D_rr", "slope_D_phiphi"), strict=True)
    slopes |= {name: fitted(response[f"slope_s_{name}"], 1) for name in ("kappa_oe", "kappa_st", "m_phi")}
    omega = -fits["k0"].value(s) / fits["G"].value(s) * TIME_UNIT
    units = [omega ** (2 - n) / CURRENT_UNIT**n for n in range(3)]
    terms = {f"twist_{n}": fitted(response[f"s_twist_{n}"] * unit, 1) for n, unit in enumerate(units)}
    terms |= zip(("chi_rr", "chi_phiphi"), tensor("chi_rr", "chi_phiphi"), strict=True)
    stored = [fitted(response[f"stored_{n}"] * unit * radius**2, 0) for n, unit in enumerate(units)]
    return _Deformations(
        terms, {name: slope * (1 / CURRENT_UNIT) for name, slope in slopes.items()}, shift * (1 / CURRENT_UNIT), stored
    )


def _moments(response: Samples) -> dict[str, EvenPolynomial]:
    sites = {"s": response["s"], "CJ": 0 * response["s"]}
    return {
        name: fit_even(sites, response[name], 6 if power < 3 else 2, sloped=False, power=power).value
        for name, power in POWERS.items()
    }


def _undeformed(data: Data, deformations: _Deformations, radius: float, *, oersted: bool, twist: bool) -> Data:
    """The samples as they would be with no damping and no current."""
    integrals, energies, slopes = dict(data.integrals), dict(data.energies), deformations.slopes
    s, cj = energies["s"], energies["CJ"]
    if twist:
        energies["energy"] = energies["energy"] - sum(
            stored(s) * energies["PJ"] ** n for n, stored in enumerate(deformations.stored)
        )
    if oersted:
        # Deforming the vortex costs half of the Oersted energy that it gains, as in any linear response.
        gained = energy_of(slopes["k0"], radius)(s) - cj / 2 * energy_of(slopes["kappa_oe"], radius)(s)
        energies["energy"] = energies["energy"] - cj * gained
        for name in set(slopes) - {"k0"}:
            key, factor = (name, 1) if name in integrals else (f"s_{name}", integrals["s"])
            integrals[key] = integrals[key] - integrals["CJ"] * factor * slopes[name](integrals["s"])
        # Where the current changes along the sweep, so does the shift, which stretches the radial tangent.
        s = integrals["s"]
        stretch = 1 + s * deformations.shift(s) * np.polynomial.Chebyshev.fit(s, integrals["CJ"], 6).deriv()(s)
        integrals["G"], integrals["D_rr"] = integrals["G"] / stretch, integrals["D_rr"] / stretch**2
        integrals["s_kappa_oe"] = integrals["s_kappa_oe"] / stretch
    return Data(integrals, energies, data.response)


def assemble(
    device: Device, data: Data, s_max: float, order: int, *, sloped: bool, refined: bool, twisted: bool, **signs: Any
) -> Model:
    """Fit a model up to `s_max`.

    Args:
        sloped: the samples are of several C·J, and so give the Oersted slopes themselves.
        refined: with our two additions to the paper's fits.
        twisted: the states are those of a run, which the damping and the torque have twisted.
    """
    data = data.within(s_max)

    def fit(data: Data) -> dict[str, Fit]:
        return fit_coefficients(data.integrals, data.energies, device.radius, order, sloped=sloped, refined=refined)

    fits, deformations = fit(data), _Deformations({}, {}, EvenPolynomial([0.0]), [])
    if len(data.response.get("s", ())) >= 4:
        deformations = _deformations(data.response, fits, device.radius)
        fits = fit(_undeformed(data, deformations, device.radius, oersted=not sloped, twist=twisted))
    terms: dict[str, Any] = {name: fit.value for name, fit in fits.items() if name in COEFFICIENTS}
    terms |= deformations.terms | signs
    if deformations.terms:
        terms["moments"] = _moments(data.response) | {"m 0 0": fits["m_phi"].value}
    return Model(
        device,
        s_max=s_max,
        oersted_slopes={name: fits[name].slope for name in _SLOPED} if sloped else deformations.slopes,
        in_plane_torque=fit_in_plane_torque(data.integrals),
        in_plane_bias=device.bias_field[:2] if any(device.bias_field[:2]) else (),
        evidence=Evidence(r_squared={name: fits[name].r_squared for name in _SLOPED}),
        **terms,
    )
