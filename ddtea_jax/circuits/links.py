"""A sparse matrix of small dense blocks between dots, most of which are alike in a regular array."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Kind = TypeVar("Kind", bound=Hashable)

_LOADING = 8  # reading a matrix takes about as long as this many products with it


def taken(values: Array, indices: np.ndarray) -> Array:
    """`values[indices]` without the checks of the bounds."""
    return jnp.asarray(values).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Links(eqx.Module):
    """For each dot, the sum over its links of a matrix times the other dot's vector.

    Links of one kind share their matrix, and are gathered in groups, so that each group is one matrix product.
    """

    matrices: Float[np.ndarray, "groups columns rows"]
    sources: Int[np.ndarray, "groups members"]
    places: Int[np.ndarray, "links dots"]  # of each dot's products among those of all groups, or −1

    @classmethod
    def of(cls, links: Iterable[tuple[int, int, Kind]], matrix: Callable[[Kind], np.ndarray], dots: int) -> "Links":
        """From (dot, other dot, kind), and each kind's `matrix`."""
        kinds = defaultdict(list)
        for dot, other, kind in links:
            kinds[kind].append((dot, other))
        counts = np.array([len(pairs) for pairs in kinds.values()])
        size = min({1, *counts.tolist()}, key=lambda n: np.ceil(counts / n).sum() * (n + _LOADING))
        sources: list[list[int]] = []
        matrices, places = [], defaultdict(list)
        for kind, pairs in kinds.items():
            shared = matrix(kind).T
            for first in range(0, len(pairs), size):
                group = pairs[first : first + size]
                for member, (dot, _) in enumerate(group):
                    places[dot].append(len(sources) * size + member)
                matrices.append(shared)
                sources.append([other for _, other in group] + [0] * (size - len(group)))
        width = max(map(len, places.values()))
        padded = [places[dot] + [-1] * (width - len(places[dot])) for dot in range(dots)]
        return cls(np.array(matrices), np.array(sources, np.int32), np.array(padded, np.int32).T)

    def __call__(self, vectors: Float[Array, "dots columns"]) -> Float[Array, "dots rows"]:
        products = jnp.matmul(taken(vectors, self.sources), self.matrices, precision="highest")
        products = products.reshape(self.sources.size, -1)
        return sum((jnp.where(rows[:, None] >= 0, products[rows], 0) for rows in self.places), jnp.zeros(()))
