"""The linearised equation about a stationary state: (α + m ×) δṁ = −H δm, where H is the energy's Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jaxtyping import Array, Complex, Float

from ..devices.layout import Flat, cross, tangential
from ..support.compiling import quick_jit
from ..support.errors import DDTEAError
from .constrained import Functional
from .hessian import Solved, hessian, preconditioner, solve_without

_TOLERANCE = 1e-7


class Eigenmodes(NamedTuple):
    """δm = Re(profile · exp(rate · t)), with t in units of 1/(γ μ0 Ms). Each rate has a positive imaginary part."""

    rates: Complex[np.ndarray, " modes"]
    profiles: Complex[np.ndarray, "modes 3 nz cells"]


def friction(frame: Functional, m: Flat, x: Flat) -> Flat:
    """(α + m ×) x: the field that a velocity x needs."""
    return frame.energy.layout.weighted(frame.device.damping * tangential(m, x) + jnp.stack(cross(m, x)))


@quick_jit
def _inverse(frame: Functional, m: Flat, omega: Array, fixed: Float[Array, "k 3 nz cells"], x: Flat) -> Solved:
    curvature, guess = hessian(lambda m: frame.field(m, omega), m)[1], preconditioner(frame.energy, frame.aspect)
    return solve_without(list(fixed), m, curvature, guess, -friction(frame, m, x), _TOLERANCE)


def eigenmodes(frame: Functional, m: Flat, count: int, omega: float = 0.0, tangents: Array | None = None) -> Eigenmodes:
    """The slowest, by ARPACK on H⁻¹ (α + m ×), in the frame that turns at `omega`. Any `tangents` are left out."""
    fixed = jnp.zeros((0, *m.shape)) if tangents is None else jnp.stack([jnp.stack(cross(m, t)) for t in tangents])
    fixed = jax.vmap(frame.energy.layout.weighted)(fixed)

    def apply(x: np.ndarray) -> np.ndarray:
        solved = _inverse(frame, m, jnp.asarray(omega, float), fixed, x.reshape(m.shape))
        if not solved.converged:
            raise DDTEAError(
                "The state is not stable, or the solve with its Hessian does not converge. It has no modes."
            )
        return np.array(solved.x).ravel()

    operator = scipy.sparse.linalg.LinearOperator((m.size, m.size), apply, dtype=float)
    start = apply(np.random.default_rng(0).standard_normal(m.size))
    wanted = 2 * count + 2
    try:
        inverses, vectors = scipy.sparse.linalg.eigs(operator, wanted, ncv=max(3 * wanted, 40), v0=start, tol=1e-5)
    except scipy.sparse.linalg.ArpackError as error:
        raise DDTEAError(f"The eigensolver did not converge ({error}). Ask for fewer modes.") from None
    rates = 1 / inverses
    lowest = [k for k in np.argsort(np.abs(rates.imag)) if rates[k].imag >= 0][:count]
    return Eigenmodes(rates[lowest], vectors.T[lowest].reshape(-1, *m.shape))
