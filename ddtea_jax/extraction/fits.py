"""Even polynomials through the sampled integrals and the energy."""

from typing import Any, NamedTuple

import numpy as np

from ..thiele.equation import CURRENT_UNIT
from ..thiele.polynomial import EvenPolynomial, energy_of, stiffness_of

Samples = dict[str, np.ndarray]  # "s", "CJ" and the sampled quantities


class Fit(NamedTuple):
    value: EvenPolynomial
    slope: EvenPolynomial  # per unit of C·J, in A/m²
    r_squared: float


def fit_even(
    samples: Samples,
    y: np.ndarray,
    order: int,
    *,
    sloped: bool,
    power: int = 0,
    at_centre: Fit | None = None,
    offsets: bool = False,
) -> Fit:
    """Least squares for y = s^power (c(s) + C J c′(s)), where c and c′ are even and c′ is zero unless `sloped`.

    A coefficient whose definition divides by s is fitted times s, because its samples near the centre are noise.
    `at_centre` lends its values at s = 0. `offsets` lets the constant term depend freely on C·J. The
    mesh's ripple, if the samples have its functions, is fitted too, and left out of the result.
    """
    s, cj = samples["s"], samples["CJ"] / CURRENT_UNIT
    terms = np.arange(order // 2 + 1)
    basis = s[:, None] ** (2 * terms + power)
    matrix = np.hstack([basis, basis * cj[:, None] * sloped, cj[:, None] ** 2 * (offsets and sloped)])
    matrix = np.hstack([matrix, samples.get("ripple", np.empty((len(s), 0)))])
    known = np.zeros(matrix.shape[1])
    if at_centre:
        known[[0, len(terms)]] = at_centre.value(0), at_centre.slope(0) * CURRENT_UNIT
    free = matrix.any(axis=0) & ~np.isin(np.arange(len(known)), [0, len(terms)] if at_centre else [])
    known[free] = np.linalg.lstsq(matrix[:, free], y - matrix @ known, rcond=1e-10)[0]
    spread, smooth = np.sum((y - y.mean()) ** 2), 2 * len(terms) + 1
    r_squared = 1 - np.sum((y - matrix[:, :smooth] @ known[:smooth]) ** 2) / spread if spread else 1.0
    return Fit(
        EvenPolynomial(known[: len(terms)]),
        EvenPolynomial(known[len(terms) : 2 * len(terms)] / CURRENT_UNIT),
        float(r_squared),
    )


def fit_tensor(samples: Samples, names: tuple[str, str], order: int, **options: Any) -> dict[str, Fit]:
    """A radial and an azimuthal component, which by symmetry are equal at the centre."""
    isotropic = fit_even(samples, (samples[names[0]] + samples[names[1]]) / 2, order, **options)
    return {name: fit_even(samples, samples[name], order, at_centre=isotropic, **options) for name in names}


def fit_in_plane_torque(samples: Samples) -> dict[str, EvenPolynomial]:
    """The n-th harmonic is s^(n−1) times an even polynomial."""
    fits: dict[str, Fit] = {}
    for name in samples:
        if name.startswith("torque_r"):
            names = name, name.replace("_r", "_phi")
            fits |= fit_tensor(samples, names, 6, sloped=False, power=int(name[len("torque_r")]) - 1)
    return {name.removeprefix("torque_"): fit.value for name, fit in fits.items()}


def fit_coefficients(
    samples: Samples, energies: Samples, radius: float, order: int, *, sloped: bool, refined: bool
) -> dict[str, Fit]:
    """Every coefficient of a model, and the energy.

    `refined` adds two things to the paper's fits. D_rr = D_φφ holds at the centre, as symmetry demands. And the
    energy gets one more term, so that its derivative k0 has the same order as the other coefficients.
    """
    fits = {name: fit_even(samples, samples[name], order, sloped=sloped) for name in ("G", "D_rr", "D_phiphi", "m_z")}
    if refined:
        fits |= fit_tensor(samples, ("D_rr", "D_phiphi"), order, sloped=sloped)
    for name in ("kappa_oe", "kappa_st", "kappa_st_odd", "kappa_fl", "m_phi"):
        fits[name] = fit_even(samples, samples[f"s_{name}"], order, sloped=sloped, power=1)

    # The Oersted field's deformation stores −½ (C J)² ∫ κ_Oe′ s R² ds, which no line through two runs could separate.
    stored = -(energies["CJ"] ** 2) / 2 * energy_of(fits["kappa_oe"].slope, radius)(energies["s"])
    fits["energy"] = energy = fit_even(
        energies, energies["energy"] - stored, order + 2 * refined, sloped=sloped, offsets=True
    )
    fits["k0"] = Fit(stiffness_of(energy.value, radius), stiffness_of(energy.slope, radius), energy.r_squared)
    return fits
