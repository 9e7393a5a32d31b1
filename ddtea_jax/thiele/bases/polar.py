"""The basis that has the disc's symmetry: polynomials in p = s², times a few functions of the position."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
from jaxtyping import Array

from ...support.bounds import at_most
from ...support.numerics import horner
from ...support.small import Matrix, Scalar, Vector, inner, is_zero, turned
from ..equation import Basis, Term, Values

_TINY = 1e-8  # what is divided by p vanishes as p; this keeps the ratio finite at the very centre
_COMPONENTS = {"matrix": 4, "energy": 1, "force": 2, "shift": 2, "magnetization": 3}


class Place(NamedTuple):
    """Where the core is, and the directions in the plane that act on it."""

    x: Scalar
    y: Scalar
    field: Vector = (0.0, 0.0)
    polarizer: Vector = (0.0, 0.0)

    @property
    def over_p(self) -> Scalar:
        return 1 / (self.x**2 + self.y**2 + _TINY)

    def along_r(self, vector: Vector) -> Scalar:
        """Times s."""
        return inner(vector, (self.x, self.y))

    def along_phi(self, vector: Vector) -> Scalar:
        """Times s."""
        return inner(vector, (-self.y, self.x))


class Shape(Protocol):
    """A quantity's components, which a polynomial multiplies."""

    def __call__(self, at: Place) -> Vector: ...


def gyrotropic(at: Place) -> Vector:
    return 0.0, 1.0, -1.0, 0.0


def isotropic(at: Place) -> Vector:
    return 1.0, 0.0, 0.0, 1.0


def radial_projector(at: Place) -> Vector:
    return [a * b * at.over_p for a in (at.x, at.y) for b in (at.x, at.y)]


def radial(at: Place) -> Vector:
    return at.x, at.y


def azimuthal(at: Place) -> Vector:
    return -at.y, at.x


def along_polarizer(at: Place) -> Vector:
    return at.polarizer


class Harmonic(NamedTuple):
    """s^(n−1) sin nθ along r, or s^(n−1) cos nθ along φ, where θ is the polariser's angle to φ̂."""

    order: int
    direction: Shape

    def __call__(self, at: Place) -> Vector:
        first = cos, sin = at.along_phi(at.polarizer), at.along_r(at.polarizer)
        for _ in range(self.order - 1):
            cos, sin = turned((cos, sin), *first)
        size = (sin if self.direction is radial else cos) * at.over_p
        return [size * part for part in self.direction(at)]


def curling(at: Place) -> Vector:
    return -at.y, at.x, 0.0


def upright(at: Place) -> Vector:
    return 0.0, 0.0, 1.0


def along_field(at: Place) -> Vector:
    return *at.field, 0.0


def along_radial_field(at: Place) -> Vector:
    size = inner([at.along_r(at.field)], [at.over_p])
    return inner([size], [at.x]), inner([size], [at.y]), 0.0


class Zeeman(NamedTuple):
    """B·m for a shape of ⟨m⟩."""

    of: Shape

    def __call__(self, at: Place) -> Vector:
        return (inner(self.of(at)[:2], at.field),)


class Polar(Basis):
    """Each term is a polynomial in p times a shape.

    Attributes:
        bias: a static field in the plane, or nothing.
        polarizer: the cosine and the sine of its azimuth, or nothing if it lies along z.
        field_like: the torque of its part in the plane as a field, per unit of J.
    """

    terms: tuple[tuple[Term, Shape], ...] = eqx.field(static=True)
    polynomials: tuple[Array, ...]
    s_max: Array
    bias: Vector
    polarizer: Vector
    field_like: Scalar

    @property
    def rest(self) -> Vector:
        return 0.0, 0.0

    def squared_distance(self, q: Vector) -> Array:
        return (q[0] ** 2 + q[1] ** 2) / self.s_max**2

    def total_inputs(self, u: Values) -> Values:
        field_like = [u["J"] * self.field_like * part for part in self.polarizer] if "J" in u else []
        total_inputs = dict(u)
        for field in (self.bias, field_like):
            for name, part in zip(("Bx", "By"), field, strict=False):
                total_inputs[name] = total_inputs.get(name, 0.0) + part
        return total_inputs

    def is_axial(self, u: Values) -> bool:
        return not (self.bias or self.polarizer or {"Bx", "By"} & u.keys())

    def evaluate(self, quantity: str, q: Vector, u: Values) -> Vector:
        (x, y), u = q, self.total_inputs(u)
        at = Place(x, y, (u.get("Bx", 0.0), u.get("By", 0.0)), self.polarizer or (0.0, 0.0))
        return self._sum(quantity, x**2 + y**2, at, u)

    def axial_balance(self, p: Scalar, u: Values) -> tuple[Matrix, Vector]:
        on_the_x_axis = Place(1.0, 0.0)
        entries = self._sum("matrix", p, on_the_x_axis, u)
        return [entries[:2], entries[2:]], self._sum("force", p, on_the_x_axis, u)

    def _sum(self, quantity: str, p: Scalar, at: Place, u: Values) -> Vector:
        parts = list(self._parts(quantity, p, at, u))
        sizes = [size for size, _ in parts]
        return [inner(sizes, [shape[i] for _, shape in parts]) for i in range(_COMPONENTS[quantity])]

    def _parts(self, quantity: str, p: Scalar, at: Place, u: Values) -> Iterator[tuple[Scalar, Vector]]:
        """The size of each shape of a quantity, and its components."""
        # A solver's trial points may lie far outside the valid range, where the polynomials would blow up.
        p = at_most(p, jax.lax.stop_gradient(1.05 * self.s_max) ** 2)
        sizes: dict[Shape, Scalar] = {}
        for (term, shape), polynomial in zip(self.terms, self.polynomials, strict=True):
            if term.quantity == quantity and not is_zero(amplitude := term.amplitude(u)):
                sizes[shape] = sizes.get(shape, 0.0) + amplitude * horner(polynomial, p)
        return ((size, shape(at)) for shape, size in sizes.items())
