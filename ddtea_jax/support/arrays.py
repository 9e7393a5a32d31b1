"""The types of numbers, which may lie on the host or on a device."""

from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from .errors import DDTEAError, is_traced

Floats = Array | np.ndarray  # NumPy's while they are concrete, and JAX's under a transformation
Scalar = Floats | float  # a plain number while it is known before tracing
FloatsLike = ArrayLike | Sequence[float] | Sequence[ArrayLike]  # what `as_floats` converts


def as_floats(value: object) -> Floats:
    """Numbers as an array. Concrete ones stay in float64 NumPy, so that nothing is lost while x64 is off."""
    if isinstance(value, Array) or is_traced(value):
        return jnp.asarray(value, float)
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise DDTEAError(f"Expected a number or an array of numbers, but got {value!r}.") from None


def jax_if_traced(*values: object) -> ModuleType:
    """NumPy, which keeps float64 while x64 is off, or `jax.numpy` if any of the values is traced."""
    return jnp if is_traced(values) else np


def module_of(*values: object) -> ModuleType:
    """`jax.numpy` if any of the values is JAX's, and else NumPy, which compiles nothing for work that is done once."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def in_precision(values: ArrayLike, dtype: DTypeLike) -> Array:
    """As an array of this type, which stays on the host if it is there."""
    return module_of(values).asarray(values, jax.dtypes.canonicalize_dtype(dtype))
