"""Thiele's integrals on the manifold of a run's snapshots."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...bases.basis import Term
from ...bases.regions import Points
from ...compat.paper import SAMPLE_NAMES
from ...devices.layout import Layout
from ...manifold.manifold import Manifold, contract, layout_of, neighbourhoods, patch_weights
from ...support.threads import on_all_cores
from ..fits.polar_samples import PolarSampler
from ..projection.integrals import ManifoldPoint, Projector, projected

_OUTSIDE = -1  # the number of a cell that is not magnetic
# LAPACK's threads spin for a while after each solve, and would take the cores from a product that came next. So the
# weights of this many patches are solved for together.
_PATCHES_AT_ONCE = 32


def _on_the_layout(layout: Layout, manifold: Manifold, q: Array, jet: Float[Array, "3 3 cells"]) -> ManifoldPoint:
    """From m and its tangents in the magnetic cells."""
    numbers = jnp.full(layout.mask.size, _OUTSIDE).at[manifold.cell_indices].set(jnp.arange(jet.shape[-1]))
    numbers = jnp.pad(numbers.reshape(layout.mask.shape), [(0, 0), (0, 0), (0, 1)], constant_values=_OUTSIDE)
    numbers = numbers.reshape(len(numbers), -1)
    values = jet.at[..., numbers.clip(0)].get(mode="promise_in_bounds")
    values = jnp.where(numbers[None, None] != _OUTSIDE, values, 0)
    return ManifoldPoint(q, m=values[0], tangents=values[1:])


@jax.jit
def _points(
    layout: Layout, manifold: Manifold, q: Array, patch: Array | None, weights: tuple[Array, ...]
) -> ManifoldPoint:
    jets = contract(manifold, patch, weights)
    return jax.vmap(lambda q, jet: _on_the_layout(layout, manifold, q, jet), (0, 2))(q, jets)


def points_on(manifold: Manifold, layout: Layout, q: Points) -> list[ManifoldPoint]:
    """At coordinates that lie close together. They share one patch of snapshots, so their differences are smooth."""
    coordinates = jnp.asarray(q, float)
    together = jax.device_get(_points(layout, manifold, coordinates, *patch_weights(manifold, coordinates)))
    return [ManifoldPoint(*parts) for parts in zip(*together, strict=True)]


@jax.jit
def _integrals(
    projector: Projector, manifold: Manifold, q: Array, patch: Array | None, weights: tuple[Array, ...]
) -> dict[Term, Array]:
    """One point at a time, so that its tangents are reduced while they are still in the cache."""
    jets = contract(manifold, patch, weights)

    def at(number: Array) -> dict[Term, Array]:
        point = _on_the_layout(projector.layout, manifold, q[number], jets[:, :, number])
        return projected(projector, point).terms(projector)

    return jax.lax.map(at, jnp.arange(len(q)))


def integrals_on(
    manifold: Manifold, projector: Projector, q: Points, done: Callable[[int], None] = lambda _: None
) -> dict[Term, np.ndarray]:
    """At many points. The tangents exist for one small group of them at a time."""
    terms: dict[Term, np.ndarray] = {}
    groups = list(neighbourhoods(manifold, q))
    at_once = _PATCHES_AT_ONCE if manifold.neighbors else 1
    for first in range(0, len(groups), at_once):
        batch = groups[first : first + at_once]
        coordinates = [jnp.asarray(q[group]) for group in batch]
        patches = jax.block_until_ready([patch_weights(manifold, here) for here in coordinates])
        calls = [(here, *patch) for here, patch in zip(coordinates, patches, strict=True)]
        results = on_all_cores(lambda arguments: _integrals(projector, manifold, *arguments), calls)
        for group, result in zip(batch, results, strict=True):
            for term, values in result.items():
                if term not in terms:
                    terms[term] = np.empty((len(q), *values.shape[1:]))
                terms[term][group] = values
        done((first + len(batch)) * len(groups[0]))
    return terms


def polar_sampler_of(manifold: Manifold) -> PolarSampler:
    signs = {"polarity": manifold.polarity, "chirality": manifold.chirality}
    return PolarSampler(manifold.device, layout_of(manifold), manifold.texture, signs)


def thiele_integrals(manifold: Manifold, position: ArrayLike) -> dict[str, Array]:
    """G, D_rr, D_phiphi, s_kappa_oe, s_kappa_st and the other integrals at one core position (X, Y), in radii.

    They are along r and φ about the dot's centre, with the dot's shape, grains and Oersted field. They are
    differentiable with respect to the position, the snapshots and the device.
    """
    q = jnp.asarray(position, float).reshape(1, 2)
    sampler = polar_sampler_of(manifold)
    terms = _integrals(sampler.projector, manifold, q, *patch_weights(manifold, q))
    return {SAMPLE_NAMES[term]: jnp.asarray(values)[0] for term, values in sampler.values(q, terms).items()}
