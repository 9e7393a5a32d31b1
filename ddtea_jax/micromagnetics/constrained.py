"""Newton's method for a minimum of E + ω L under k constraints c(m, q) = 0, and the tangents ∂m/∂q of that minimum.

With Lagrange's multipliers λ, the minimum has h − Σ λᵢ ∂cᵢ/∂m parallel to m. A step of Newton's method, a tangent and
a deformation are all the same linear problem, with other loads:

    (H − Σ λᵢ ∂²cᵢ/∂m²) δm = b   along the constraints' surface,   and   (∂cᵢ/∂m)·δm = δcᵢ   across it.

So two compiled functions serve them all, `linearized` and `linear_response`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..devices.layout import Flat, dot, normalized, tangential
from ..support import small
from ..support.arrays import Floats, module_of
from ..support.many import for_many
from ..support.platforms import computed_once
from .functional import Functional
from .hessian import LinearSolution, conjugate_gradients

Fields = Float[Floats, "k 3 nz cells"]

_LARGEST_TILT = 0.4  # rad in one step, within which the linearisation still points the right way
_NEWTON_TOLERANCE = 0.02  # of each step's linear solve; the next step mends what is left


def overlaps(fields: Fields, others: Fields | Flat) -> Floats:
    """Of each of the `fields` with one other field, or with each of several."""
    axes = [1, 2, 3], [-3, -2, -1]
    if module_of(fields, others) is np:
        return np.tensordot(fields, others, axes)
    if others.ndim < fields.ndim:  # XLA's product of a matrix and a vector is slower
        return jnp.sum(fields * others[None], axis=(1, 2, 3))
    return jnp.tensordot(fields, others, axes, precision="highest")


def combination(weights: Float[Floats, " k"], fields: Fields) -> Flat:
    terms = [weight * field for weight, field in zip(weights, fields, strict=True)]
    return sum(terms[1:], terms[0])


class Surface(NamedTuple):
    """The tilts of m that are orthogonal to some `normals`. Their dual basis has dualᵢ·normalⱼ = δᵢⱼ."""

    m: Flat
    normals: Fields
    duals: Fields

    @classmethod
    def of(cls, m: Flat, directions: Fields) -> "Surface":
        xp = module_of(m, directions)
        normals = xp.stack([tangential(m, direction) for direction in directions])
        return cls(m, normals, xp.stack(small.solve(list(overlaps(normals, normals)), list(normals))))

    def along(self, x: Flat) -> Flat:
        """The part of x that lies in it."""
        return tangential(self.m, x) - combination(overlaps(self.duals, x), self.normals)


class State(NamedTuple):
    """m near the constraints' value q, in the frame that turns at `omega`."""

    m: Flat
    q: Floats
    omega: Floats
    domega_dq: Floats

    @classmethod
    def of(cls, m: Flat, q: Floats, omega: float = 0.0, domega_dq: np.ndarray | None = None) -> "State":
        """On the host, with every number in the precision of m."""
        slope = np.zeros(len(q)) if domega_dq is None else domega_dq
        return cls(*(np.asarray(values, m.dtype) for values in (m, q, omega, slope)))


class Curvature(NamedTuple):
    """What the linear problem needs of a state."""

    surface: Surface
    q: Floats
    omega: Floats
    field: Flat  # h
    multipliers: Float[Floats, " k"]


class Load(NamedTuple):
    field: Flat  # b
    offsets: Float[Floats, " k"]  # δc


class Linearization(NamedTuple):
    curvature: Curvature
    constraints: Float[Floats, " k"]
    moves: Load  # of a unit change of each coordinate, along the first axis

    @property
    def newton(self) -> Load:
        """The torque that is left, and the constraints' misses."""
        return Load(self.curvature.surface.along(self.curvature.field), -self.constraints)


class LinearProblem(NamedTuple):
    curvature: Curvature
    load: Load
    tolerance: float


@jax.jit
def linearized(functional: Functional, state: State) -> Linearization:
    m, q, omega, domega_dq = state
    field, dfield_domega = jax.jvp(lambda omega: functional.field(m, omega), (omega,), (jnp.ones_like(omega),))
    surface = Surface.of(m, jax.jacrev(functional.constraints)(m, q))
    multipliers = overlaps(surface.duals, field)  # the constraints' forces, which also take up the mesh's ripple

    def unbalanced(q: Array) -> Load:
        """As far as it changes with q."""
        constraints, pull_back = jax.vjp(lambda m: functional.constraints(m, q), m)
        (of_the_constraints,) = pull_back(multipliers)
        return Load(dfield_domega * jnp.sum(domega_dq * q) - of_the_constraints, -constraints)

    moves = jax.vmap(lambda dq: jax.jvp(unbalanced, (q,), (dq,))[1])(jnp.eye(len(q), dtype=q.dtype))
    return Linearization(Curvature(surface, q, omega, field, multipliers), functional.constraints(m, q), moves)


@jax.jit
def linear_response(functional: Functional, problem: LinearProblem) -> LinearSolution:
    """δm. It does not converge where the state is unstable."""
    (surface, q, omega, field, multipliers), load, tolerance = problem
    m = surface.m

    def of_the_constraints(m: Flat) -> Flat:
        return jax.grad(lambda m: jnp.sum(multipliers * functional.constraints(m, q)))(m)

    # As in `hessian`, the restoring field is (m·h) δm − δh, where h now includes the constraints' field.
    _, change = jax.linearize(lambda m: functional.field(m, omega) - of_the_constraints(m), m)
    along_m = computed_once(dot(m, field - of_the_constraints(m)))
    precondition = functional.preconditioner()

    def along(x: Flat) -> Flat:
        return computed_once(surface.along(computed_once(x)))

    return conjugate_gradients(
        lambda x: along(along_m * x - change(x)),
        lambda x: along(precondition(x)),
        right=along(load.field),
        tolerance=tolerance,
        start=combination(load.offsets, surface.duals),
    )


def largest_of(x: Flat) -> float:
    """The length in the cell where it is longest."""
    return float(np.sqrt(np.max(dot(x, x))))


def tilted(m: Flat, tilt: Flat) -> Flat:
    """m after a step that is limited in length."""
    return normalized(m + tilt * (_LARGEST_TILT / max(largest_of(tilt), _LARGEST_TILT)))


class Minimum(NamedTuple):
    m: Flat
    converged: bool
    evaluations: int  # of the field or its derivative


def minimize(functional: Functional, starts: Sequence[State], accuracy: float, steps: int) -> list[Minimum]:
    """Newton's method from each start, until a step tilts no cell by more than `accuracy`."""
    found = [Minimum(start.m, converged=False, evaluations=0) for start in starts]
    going = list(range(len(starts)))
    for _ in range(steps):
        linearizations = for_many(linearized, functional, [starts[k]._replace(m=found[k].m) for k in going])
        problems = [LinearProblem(one.curvature, one.newton, _NEWTON_TOLERANCE) for one in linearizations]
        unfinished = []
        for k, step in zip(going, for_many(linear_response, functional, problems), strict=True):
            largest = largest_of(step.x)
            evaluations = found[k].evaluations + int(step.iterations) + 1
            found[k] = Minimum(tilted(found[k].m, step.x), bool(step.converged) and largest <= accuracy, evaluations)
            if largest > accuracy:
                unfinished.append(k)
        if not (going := unfinished):
            break
    return found


class Tangents(NamedTuple):
    dm_dq: Fields
    torque: float  # the largest that is left in the state
    converged: bool
    evaluations: int


def tangents_at(functional: Functional, minima: Sequence[State], tolerance: float, *, test: bool) -> list[Tangents]:
    """By implicit differentiation of each minimum.

    With `test` they count as converged only if it is stable under a random field, which has a part along every mode.
    """

    def loads(about: Linearization) -> list[Load]:
        moves = [Load(*move) for move in zip(*about.moves, strict=True)]
        if not test:
            return moves
        field = about.curvature.field
        noise = np.random.default_rng(0).standard_normal(field.shape, field.dtype)
        return [*moves, Load(noise, 0 * about.constraints)]

    linearizations = for_many(linearized, functional, minima)
    problems = [LinearProblem(one.curvature, load, tolerance) for one in linearizations for load in loads(one)]
    solutions = iter(for_many(linear_response, functional, problems))
    found = []
    for about in linearizations:
        n = len(about.curvature.q)
        responses = [next(solutions) for _ in range(n + test)]
        dm_dq = np.stack([response.x for response in responses[:n]])
        evaluations = 1 + sum(int(response.iterations) for response in responses)
        converged = all(response.converged for response in responses)
        found.append(Tangents(dm_dq, largest_of(about.newton.field), converged, evaluations))
    return found
