"""The Thiele equation of any dot, from maps over the core's position.

    (D + G×) Ẋ = ∇(E + J Z + J² Z₂ − Ms V (⟨m⟩·B + ½ B·χB)) + J F

Each map is a cubic B-spline in X and Y, in radii. The units are those of the polar `Equation`.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..support.batching import Numbers, numbers
from ..support.numerics import rk4, safe_sqrt
from .equation import Pair, outward, turned

# Each map's unit. One that ends in _slope is a change per A/m², from the Oersted field's deformation.
MAPS = dict.fromkeys(("G", "D_xx", "D_xy", "D_yy"), "kg/s") | {
    "energy": "J",
    "oersted": "J m²/A",
    "oersted_2": "J m⁴/A²",
}
MAPS |= dict.fromkeys(("torque_x", "torque_y", "field_like_x", "field_like_y"), "N m/A")
MAPS |= dict.fromkeys(("m_x", "m_y", "m_z"), "1") | dict.fromkeys(("chi_xx", "chi_xy", "chi_yy"), "1/T")
SLOPED = ("G", "D_xx", "D_xy", "D_yy", "torque_x", "torque_y", "m_x", "m_y")
MAPS |= {f"{name}_slope": f"{MAPS[name]} per A/m²" for name in SLOPED}

_STEPS = 48  # of the angle, for one turn


def spline_weights(u: Any) -> tuple[list[Any], list[Any]]:
    """Of the four knots around a point that is the fraction `u` through its interval, and their derivatives."""
    v = 1 - u
    values = [v**3 / 6, 2 / 3 - u**2 + u**3 / 2, 2 / 3 - v**2 + v**3 / 2, u**3 / 6]
    return values, [-(v**2) / 2, u * (1.5 * u - 2), v * (2 - 1.5 * v), u**2 / 2]


def evaluate(coefficients: Array, corner: Array, spacing: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Splines with shape (rows, columns, maps) at one point, and their slopes along X and Y."""
    firsts, weights = [], []
    for position, low, count in zip((y, x), corner[::-1], coefficients.shape, strict=False):
        place = jnp.clip((position - low) / spacing, 0, count - 3)
        first = jnp.clip(jnp.floor(place), 0, count - 4)
        firsts.append(first.astype(jnp.int32))
        weights.append([jnp.stack(part) for part in spline_weights(place - first)])
    patch = jax.lax.dynamic_slice(coefficients, (*firsts, jnp.int32(0)), (4, 4, coefficients.shape[2]))
    rows, row_slopes = (sum(own[k] * patch[k] for k in range(4)) for own in weights[0])
    pairs: Any = (rows, weights[1][0]), (rows, weights[1][1] / spacing), (row_slopes, weights[1][0] / spacing)
    value, along_x, along_y = (sum(own[k] * part[k] for k in range(4)) for part, own in pairs)
    return value, along_x, along_y  # type: ignore[return-value]


class Maps(eqx.Module):
    """A model's maps, and the region in which they hold. `maps("energy", x, y)` reads one at positions in radii.

    Attributes:
        splines: the coefficients of each of `MAPS` in SI units, with shape (rows, columns), for the model's own vortex.
        corner, spacing: where the knots start, and how far apart they are.
        rest: where the core rests.
        edge: the region's radius about `rest` at the angle θ is Σ edge[0, n] cos nθ + edge[1, n] sin nθ.
    """

    splines: dict[str, Numbers] = eqx.field(metadata={"rank": 2})
    corner: Numbers = numbers(rank=1)
    spacing: Numbers = numbers()
    rest: Numbers = numbers(rank=1)
    edge: Numbers = numbers(rank=2)

    def __call__(self, name: str, x: Any, y: Any) -> Array:
        spline = jnp.asarray(self.splines[name])[..., None]
        return jnp.vectorize(lambda x, y: evaluate(spline, self.corner, self.spacing, x, y)[0][0])(x, y)

    def edge_along(self, cos: Any, sin: Any) -> Any:
        radius, harmonic = self.edge[0, 0], (cos, sin)
        for a, b in self.edge.T[1:]:
            radius, harmonic = radius + a * harmonic[0] + b * harmonic[1], turned(harmonic, cos, sin)
        return radius

    def reach(self, x: Array, y: Array) -> Array:
        """0 where the core rests, and 1 at the edge of the region."""
        x, y = x - self.rest[0], y - self.rest[1]
        return (x**2 + y**2) / self.edge_along(*outward(x, y)) ** 2


class MapEquation(eqx.Module):
    """It answers what the polar `Equation` does. There p is the squared distance of an orbit's start from the rest."""

    maps: Maps
    scaled: Array  # the splines of `names`, in the equation's units and with this vortex's signs
    names: tuple[str, ...] = eqx.field(static=True)
    moment: Array  # Ms V / R²
    free_rates: Pair  # typical ones, which only set the steps
    boltzmann: Array
    polarity: Array

    @property
    def s_max(self) -> Array:
        return self.maps.edge[0, 0]

    def _at(self, x: Array, y: Array, j: Array) -> list[dict[str, Any]]:
        """Each map under this current, and its slopes along X and Y."""
        found = []
        for part in evaluate(self.scaled, self.maps.corner, self.maps.spacing, x, y):
            own = dict(zip(self.names, part, strict=True))
            own["energy"] += j * (own.get("oersted", 0) + j * own.get("oersted_2", 0))
            found.append(
                own | {name: own[name] + j * own[f"{name}_slope"] for name in SLOPED if f"{name}_slope" in own}
            )
        return found

    @staticmethod
    def _mobility(at: dict[str, Array], fx: Any, fy: Any) -> Pair:
        xx, xy, yx, yy = at["D_xx"], at["D_xy"] - at["G"], at["D_xy"] + at["G"], at["D_yy"]
        determinant = xx * yy - xy * yx
        return (xy * fy - yy * fx) / determinant, (yx * fx - xx * fy) / determinant

    @jax.jit
    def velocity(self, x: Array, y: Array, j: Array, field: Pair | None = None) -> Pair:
        at, *slopes = self._at(x, y, j)
        forces = []
        for axis, slope in zip("xy", slopes, strict=True):
            force = -slope["energy"] - j * at[f"torque_{axis}"]
            if field is not None:
                bx, by = field
                deformation = slope["chi_xx"] * bx**2 + 2 * slope["chi_xy"] * bx * by + slope["chi_yy"] * by**2
                force += self.moment * (slope["m_x"] * bx + slope["m_y"] * by + deformation / 2)
            forces.append(force)
        return self._mobility(at, *forces)

    def mobility(self, position: Array, j: Array) -> Array:
        """μ, as a 2 x 2 matrix."""
        at = self._at(position[0], position[1], j)[0]
        return jnp.array([self._mobility(at, 1.0, 0.0), self._mobility(at, 0.0, 1.0)]).T

    def resting_point(self, j: Array) -> Array:
        def velocity(point: Array) -> Array:
            return jnp.stack(self.velocity(point[0], point[1], j))

        def newton(point: Array, _: None) -> tuple[Array, None]:
            (u, v), ((a, b), (c, d)) = velocity(point), jax.jacfwd(velocity)(point)
            return point - jnp.stack([d * u - b * v, a * v - c * u]) / (a * d - b * c), None

        return jax.lax.scan(newton, self.maps.rest, length=4)[0]

    def _turn(self, p: Array, j: Array) -> tuple[Array, Array, Array]:
        """One turn about the resting point, with the angle as the clock: the growth of ln ρ, the time, and ∫ s dt."""
        rest, step = self.resting_point(j), 2 * math.pi * self.polarity / _STEPS
        start = jnp.sqrt(p + 1e-5) * self.maps.edge_along(1.0, 0.0) / self.s_max

        def slopes(theta: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            cos, sin, rho = jnp.cos(theta), jnp.sin(theta), start * jnp.exp(state[0])
            x, y = rest[0] + rho * cos, rest[1] + rho * sin
            radial, azimuthal = turned(self.velocity(x, y, j), cos, -sin)
            return radial / azimuthal, rho / azimuthal, jnp.hypot(x, y) * rho / azimuthal

        def advance(state: Any, n: Array) -> tuple[Any, None]:
            return rk4(lambda part, own: slopes((n + part) * step, own), state, step), None

        return jax.lax.scan(advance, (jnp.zeros(()),) * 3, jnp.arange(_STEPS, dtype=float))[0]

    @jax.jit
    def rates(self, p: Array, j: Array) -> Pair:
        """Γ and ω over one turn. Γ = 0 is a periodic orbit, and at p = 0 it is the resting point's growth rate."""
        growth, period, _ = self._turn(p, j)
        return growth / period, 2 * math.pi * self.polarity / period

    def orbit_size(self, p: Array, j: Array) -> Array:
        """The mean distance from the dot's centre."""
        _, period, total = self._turn(p, j)
        return jnp.where(p > 0, total / period, safe_sqrt(jnp.sum(self.resting_point(j) ** 2)))

    def diffusion(self, p: Array, j: Array) -> tuple[Pair, None]:
        """The mean of μ's diagonal at rest, which gives a linewidth only roughly."""
        mean = jnp.trace(self.mobility(self.maps.rest, j)) / 2
        return (mean, mean), None
