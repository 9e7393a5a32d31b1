"""Whether a model with no orbits moves as its training run did."""

import jax
import numpy as np
from jaxtyping import Array

from ...bases.basis import Values
from ...bases.regions import Box
from ...devices.layout import Layout
from ...drives.inputs import acting, scaled
from ...micromagnetics.run import Run, coordinates_in, vortex_rows
from ...support.constants import TIME_UNIT
from ...support.small import as_array
from ...textures.texture import metric_of
from ...thiele.equation import Equation
from ...thiele.model import Model, equation_of


@jax.jit
def _velocities(equation: Equation, q: Array, u: Values) -> Array:
    return jax.vmap(lambda q, u: as_array(equation.velocity(list(q), u)))(q, u)


def velocity_error(model: Model, run: Run, box: Box) -> float:
    """The RMS misfit of the model's q̇ along the run, over the RMS of q̇."""
    table = {name: column[vortex_rows(run)] for name, column in run.table.items()}
    t = table["t"] / TIME_UNIT
    q = coordinates_in(table, run.texture, run.device)
    u = scaled(acting(table, run.device), run.device)
    velocity = np.asarray(_velocities(equation_of(model), q, u), float)

    # The move over each two rows, which for the model is by Simpson's rule.
    moves = run.texture.wrapped(q[2:] - q[:-2])
    mean_velocity = (velocity[:-2] + 4 * velocity[1:-1] + velocity[2:]) / 6
    predicted = mean_velocity * (t[2:] - t[:-2])[:, None]
    weights = box.contains(q[1:-1])[:, None] * metric_of(run.texture, run.device, Layout.of(run.device, run.grid))
    return float(np.linalg.norm(weights * (predicted - moves)) / np.linalg.norm(weights * moves))
