"""The linearised equation about a stationary state: (α + m ×) δṁ = −H δm, where H is the energy's Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex

from ..devices.grid import Grid
from ..devices.layout import Flat, cross, tangential
from ..support.errors import DDTEAError
from .constrained import Fields
from .functional import Functional
from .hessian import LinearSolution, solve_orthogonal_to

_TOLERANCE, _EIGENVALUE_TOLERANCE = 1e-7, 1e-5  # of each solve with H, which must be the finer, and of ARPACK
_FEWEST_VECTORS = 40  # in Arnoldi's basis, which is else three times the number of eigenvalues


class Eigenmodes(NamedTuple):
    """δm = Re(profile · exp(rate · t)), with t in units of 1/(γ μ0 Ms). Each rate has a positive imaginary part."""

    rates: Complex[np.ndarray, " modes"]
    profiles: Complex[np.ndarray, "modes 3 nz cells"]


def normalized_profiles(profiles: Complex[np.ndarray, "modes 3 nz cells"], grid: Grid) -> np.ndarray:
    """With a mean |δm|² of 1 over the dot."""
    squares = np.sum(np.abs(profiles) ** 2, axis=(1, 2, 3), keepdims=True)
    return profiles * np.sqrt(grid.mask.sum() / squares)


def _gilbert(functional: Functional, m: Flat, x: Flat) -> Flat:
    """(α + m ×) x: the field that a velocity x needs."""
    return functional.layout.weighted(functional.device.damping * tangential(m, x) + jnp.stack(cross(m, x)))


@jax.jit
def _inverse_rate(functional: Functional, m: Flat, omega: Array, left_out: Fields, x: Flat) -> LinearSolution:
    """−H⁻¹ (α + m ×) x. Its eigenvalues are the inverses of the rates."""
    _, curvature = functional.hessian(m, omega)
    right = -_gilbert(functional, m, x)
    return solve_orthogonal_to(list(left_out), m, curvature, functional.preconditioner(), right, _TOLERANCE)


def eigenmodes(
    functional: Functional, m: Flat, count: int, omega: float = 0.0, tangents: Fields | None = None
) -> Eigenmodes:
    """The slowest, by ARPACK, in the frame that turns at `omega`. The motion along any `tangents` is left out."""
    left_out = jnp.zeros((0, *m.shape))
    if tangents is not None:
        left_out = jnp.stack([functional.layout.weighted(jnp.stack(cross(m, tangent))) for tangent in tangents])

    def apply(x: np.ndarray) -> np.ndarray:
        solution = _inverse_rate(functional, m, jnp.asarray(omega, float), left_out, x.reshape(m.shape))
        if not solution.converged:
            raise DDTEAError(
                "The state is not stable, or the solve with its Hessian does not converge. It has no modes."
            )
        return np.array(solution.x).ravel()

    operator = scipy.sparse.linalg.LinearOperator((m.size, m.size), apply, dtype=float)
    start = apply(np.random.default_rng(0).standard_normal(m.size))
    wanted = 2 * (count + 1)  # they come in conjugate pairs, and one pair is spare
    vectors_kept = max(3 * wanted, _FEWEST_VECTORS)
    try:
        inverses, vectors = scipy.sparse.linalg.eigs(
            operator, wanted, ncv=vectors_kept, v0=start, tol=_EIGENVALUE_TOLERANCE
        )
    except scipy.sparse.linalg.ArpackError as error:
        raise DDTEAError(f"The eigensolver did not converge ({error}). Ask for fewer modes.") from None
    rates = 1 / inverses
    lowest = [k for k in np.argsort(np.abs(rates.imag)) if rates[k].imag >= 0][:count]
    profiles = vectors.T[lowest].reshape(-1, *m.shape)
    return Eigenmodes(rates[lowest], profiles)
