"""How a solve is compiled."""

import jax

from .solve import solve

compiled_solve = jax.jit(solve)
