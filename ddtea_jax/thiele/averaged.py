"""A disc's coefficients for a dot of any shape: the means over its free orbits, which are the contours of its energy.

An orbit's s is the radius of the circle of equal area. The frequency k0/|G|, the loss and the work of the torque over a
turn are then those of the dot itself, to first order in the damping.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..support.compiling import quick_jit
from ..support.constants import CURRENT_UNIT, ENERGY_UNIT, TIME_UNIT
from ..support.small import inner
from .bases.polynomial import EvenPolynomial
from .equation import Equation, Values
from .oscillator import Oscillator

_ANGLES = np.linspace(0, 2 * np.pi, 64, endpoint=False)
_SHARES = np.linspace(0, 1.1, 111)  # of the way to the edge
_PROBE = 3.0  # the current, in its scale, at which slopes are taken


@quick_jit
def _on_rays(equation: Equation, u: Values) -> tuple[Array, Array]:
    """The distances from the rest, and the energies there."""

    def at(angle: Array, share: Array) -> tuple[Array, Array]:
        distance, (x, y) = share * equation.edge_along(jnp.cos(angle), jnp.sin(angle)), equation.basis.rest
        return distance, equation.energy((x + distance * jnp.cos(angle), y + distance * jnp.sin(angle)), u)

    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(jnp.array(_ANGLES), jnp.array(_SHARES))


@quick_jit
def _along(equation: Equation, u: Values, q: Array, along: Array, outward: Array) -> dict[str, Array]:
    """At points of the orbits, with their tangents ∂q/∂θ and ∂q/∂s."""

    def at(q: Array, along: Array, outward: Array) -> dict[str, Array]:
        matrix, force = jnp.array(equation.matrix(list(q), u)), equation.force(list(q), u)
        mx, my, mz = equation.magnetization(list(q), u)
        x, y = q[0] - equation.basis.rest[0], q[1] - equation.basis.rest[1]
        return {
            "gyro": (outward @ matrix @ along - along @ matrix @ outward) / 2,
            "across": outward @ matrix @ outward,
            "along": along @ matrix @ along,
            "pull": inner(force, outward),
            "work": inner(force, along),
            "curl": x * my - y * mx,
            "mz": mz,
        }

    return jax.vmap(jax.vmap(at))(q, along, outward)


def _means(equation: Equation, u: Values) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The orbits' s, and the paper's coefficients on them in scaled units. The torque's is not yet divided by J."""
    distances, energies = np.array(_on_rays(equation, {}), float)
    energies = np.sqrt(np.maximum.accumulate(energies - energies[:, :1], axis=1))  # nearly linear in the distance
    levels = np.linspace(0.1, 1, 37) * min(energies[:, -1].min(), np.median(energies[:, -11]))
    radii = np.array([np.interp(levels, *ray) for ray in zip(energies, distances, strict=True)]).T
    s = np.sqrt(np.mean(radii**2, axis=1))
    z = radii * np.exp(1j * _ANGLES)
    tangent = np.fft.ifft(1j * np.fft.fftfreq(len(_ANGLES), 1 / len(_ANGLES)) * np.fft.fft(z))
    outward = np.gradient(z, s, axis=0, edge_order=2)
    vectors = (np.stack([v.real, v.imag], -1) for v in (z + complex(*equation.basis.rest), tangent, outward))
    at = {name: np.asarray(values, float) for name, values in _along(equation, u, *vectors).items()}
    dwell = at["gyro"] / at["gyro"].mean(axis=1, keepdims=True)  # the time for each dθ, over its mean
    return s, {
        "G": at["gyro"].mean(axis=1) / s,
        "D_rr": -at["across"].mean(axis=1),
        "D_phiphi": -(at["along"] / dwell).mean(axis=1) / s**2,
        "k0": -at["pull"].mean(axis=1) / s,
        "kappa_st": -at["work"].mean(axis=1) / s**2,
        "m_phi": at["curl"].mean(axis=1) / s**2,
        "m_z": (at["mz"] * dwell).mean(axis=1),
    }


def orbit_means(oscillator: Oscillator) -> tuple[dict[str, EvenPolynomial], dict[str, EvenPolynomial]]:
    """The coefficients as a `Model` holds them, and their Oersted slopes."""
    polarity, chirality = oscillator.own_signs["polarity"], oscillator.own_signs["chirality"]
    with jax.enable_x64(True):
        plain, deformed = (oscillator._replace(switches=on).equation() for on in ({}, {"oersted": 1.0}))
        s, free = _means(plain, {})
        up, down, without = (
            _means(one, {"J": j})[1] for one, j in ((deformed, _PROBE), (deformed, -_PROBE), (plain, _PROBE))
        )
        opposite = _means(plain, {"J": -_PROBE})[1]
    force, current = ENERGY_UNIT / oscillator.device.radius**2, _PROBE * CURRENT_UNIT
    units = {"G": force * TIME_UNIT * polarity, "D_rr": force * TIME_UNIT, "D_phiphi": force * TIME_UNIT}
    units |= {"k0": force, "kappa_st": force, "m_phi": chirality, "m_z": 1}

    def fitted(values: np.ndarray, unit: float) -> EvenPolynomial:
        return EvenPolynomial(np.polynomial.polynomial.polyfit(s**2, values * unit, 4, w=s))

    def odd(name: str) -> np.ndarray:
        """What the Oersted field adds, per unit of C·J."""
        return (up[name] - down[name] - without[name] + opposite[name]) / (2 * chirality * current)

    def even(name: str) -> np.ndarray:
        return (up[name] + down[name] - without[name] - opposite[name]) / (2 * chirality * current**2)

    coefficients = {name: fitted(free[name], unit) for name, unit in units.items()}
    coefficients["kappa_st"] = fitted(without["kappa_st"] - opposite["kappa_st"], force / (2 * current))
    coefficients["kappa_fl"] = fitted(without["k0"] - opposite["k0"], force * polarity / (2 * current))
    coefficients["twist_2"] = fitted(without["k0"] + opposite["k0"] - 2 * free["k0"], force / (2 * current**2))
    coefficients["kappa_oe"] = fitted(odd("k0"), force)
    slopes = {name: fitted(odd(name), units[name]) for name in ("G", "D_rr", "D_phiphi", "m_phi")}
    slopes |= {"kappa_st": fitted(even("kappa_st"), force), "kappa_oe": fitted(even("k0"), 2 * force * chirality)}
    return coefficients, slopes
