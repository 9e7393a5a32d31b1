"""Interpolators over core position.

Each is linear in the snapshots, so all that it has to give is their weights at a point. One small system then
serves every cell of the mesh.
"""

import abc
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..support.errors import DDTEAError, is_traced, require, require_choice

Points = Float[Array, "points 2"]
Centres = Float[Array, "centres 2"]


def _off_centre(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """For a kernel whose value and slope vanish at r = 0, where its formula would give NaN."""
    return lambda r2: jnp.where(r2 > 0, function(jnp.where(r2 > 0, r2, 1)), 0)


# Each kernel as a function of (ε r)², and the degree of the polynomial that it needs. The signs are SciPy's.
KERNELS: dict[str, tuple[Callable[[Array], Array], int]] = {
    "multiquadric": (lambda r2: -jnp.sqrt(1 + r2), 0),
    "inverse_quadratic": (lambda r2: 1 / (1 + r2), 0),
    "thin_plate_spline": (_off_centre(lambda r2: r2 * jnp.log(r2) / 2), 1),
    "cubic": (_off_centre(lambda r2: r2 * jnp.sqrt(r2)), 1),
}


class Interpolator(eqx.Module):
    @abc.abstractmethod
    def weights(self, centres: Centres, points: Points) -> Float[Array, "3 points centres"]:
        """The weight of each centre at each point, and its derivatives along X and along Y."""


class RBF(Interpolator):
    """m(X) = Σ w_i φ(ε |X − X_i|) plus a polynomial, with X in radii and λ = `smoothing` on the diagonal.

    The defaults are the paper's.
    """

    kernel: str = eqx.field(static=True, default="multiquadric")
    epsilon: float = eqx.field(static=True, default=10.0)
    smoothing: float = eqx.field(static=True, default=1e-5)

    def __check_init__(self) -> None:
        require_choice("kernel", self.kernel, KERNELS)
        require("epsilon", self.epsilon, "positive", lambda e: e > 0)
        require("smoothing", self.smoothing, "zero or positive", lambda s: s >= 0)

    def __str__(self) -> str:
        return f"{self.kernel} RBF (ε = {self.epsilon:.3g}, λ = {self.smoothing:.3g})"

    def weights(self, centres: Centres, points: Points) -> Float[Array, "3 points centres"]:
        solve = functools.partial(_rbf_weights, self.kernel, self.epsilon, self.smoothing)
        return (solve if jax.enable_x64.value else _in_float64(solve))(centres, points)


@functools.partial(jax.jit, static_argnums=0)
def _rbf_weights(name: str, epsilon: float, smoothing: float, centres: Centres, points: Points) -> Array:
    (kernel, degree), count = KERNELS[name], len(centres)
    centres, points = centres.astype(float), points.astype(float)

    def basis(point: Array) -> Array:
        square = jnp.sum((epsilon * (point[None] - centres)) ** 2, axis=1)
        return jnp.concatenate([kernel(square), jnp.ones(1), point[: 2 * degree]])

    top = jax.vmap(basis)(centres)
    top = top.at[:, :count].add(smoothing * jnp.eye(count))
    factors = jax.scipy.linalg.lu_factor(
        jnp.concatenate([top, jnp.pad(top[:, count:].T, ((0, 0), (0, 1 + 2 * degree)))])
    )

    def weights(point: Array) -> Array:
        return jax.scipy.linalg.lu_solve(factors, basis(point))[:count]

    def with_tangents(point: Array) -> Array:
        return jnp.concatenate([weights(point)[None], jax.jacfwd(weights)(point).T])

    return jax.vmap(with_tangents, out_axes=1)(points)


def _in_float64(function: Callable[[Centres, Points], Array]) -> Callable[[Centres, Points], Array]:
    """A float32 function that works in float64 inside, as do its derivatives with respect to the points.

    The RBF system's condition number is about 1e9. Each point's result depends on that point alone, so two
    directional derivatives make the whole Jacobian, and no float64 operation is left to be transposed.
    """

    def derivative(centres: Centres, points: Points) -> Array:
        directions = jnp.broadcast_to(jnp.eye(2, dtype=points.dtype)[:, None], (2, *points.shape))
        return jax.vmap(lambda d: jax.jvp(lambda p: function(centres, p), (points,), (d,))[1])(directions)

    @jax.custom_jvp
    def wrapped(centres: Centres, points: Points) -> Array:
        with jax.enable_x64(True):
            return function(jnp.asarray(centres, jnp.float64), jnp.asarray(points, jnp.float64)).astype(jnp.float32)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        if not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
            raise DDTEAError("Gradients with respect to a manifold's centres need float64. Turn on jax_enable_x64.")
        slopes = _in_float64(derivative)(*primals)
        return wrapped(*primals), jnp.einsum("d...pc,pd->...pc", slopes, tangents[1], precision="highest")

    return wrapped


class CloughTocher(Interpolator):
    """SciPy's piecewise cubic on a triangulation, and the nearest snapshot outside it.

    It runs on the host, so it cannot be traced, and its tangents are central differences of its cubics.
    """

    def __str__(self) -> str:
        return "Clough-Tocher"

    def weights(self, centres: Centres, points: Points) -> Float[Array, "3 points centres"]:
        from scipy.interpolate import CloughTocher2DInterpolator, NearestNDInterpolator

        if is_traced((centres, points)):
            raise DDTEAError("Clough-Tocher runs in SciPy, outside jit, vmap and grad. Use an RBF for those.")
        nodes = np.asarray(centres, float)
        at = np.asarray(points, float)
        identity = np.eye(len(centres))
        cubic = CloughTocher2DInterpolator(nodes, identity)
        step = 1e-6
        value = np.where(np.isnan(value := cubic(at)), NearestNDInterpolator(nodes, identity)(at), value)
        slopes = [(cubic(at + shift) - cubic(at - shift)) / (2 * step) for shift in step * np.eye(2)]
        return jnp.asarray(np.stack([value, *slopes]))
