"""A model's coefficients over its coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from ..support.constants import CURRENT_UNIT, ENERGY_UNIT, TIME_UNIT
from ..thiele.extent import region_of
from ..thiele.model import Model, equation_of, prepared
from .panels import axis_of, panels_of, plain_text


def draw_maps(model: Model) -> Figure:
    """Over the valid region, with the resting point marked."""
    equation, points = equation_of(prepared(model, oersted=False)), region_of(model)
    coordinates = model.texture.coordinates[:2]
    scales = np.array([one.scale(model.device) for one in coordinates], float)

    def at(*q: jax.Array) -> tuple[jax.Array, ...]:
        whole = *q, *equation.basis.rest[2:]
        forwards, backwards = (jnp.array(equation.force(whole, {"J": j}))[:2] for j in (1.0, -1.0))
        matrix, mz = jnp.array(equation.matrix(whole, {}))[:2, :2], equation.magnetization(whole, {})[2]
        return equation.energy(whole, {}), matrix, (forwards - backwards) / 2, jnp.asarray(mz, float)

    energy, matrix, torque, mz = (np.asarray(values, float) for values in jax.vmap(at)(*points.reshape(2, -1)))
    (xx, xy), (yx, yy) = np.moveaxis(matrix * ENERGY_UNIT * TIME_UNIT / np.outer(scales, scales), 0, -1)
    (a, b), lengths = (one.name for one in coordinates), [one.unit == "m" for one in coordinates]
    units = ["J s", "kg m/s", "kg/s"]  # by the number of lengths
    panels = {"$E - E_0$ (aJ)": energy - energy.min(), f"$|G|$ ({units[sum(lengths)]})": abs(xy - yx) / 2}
    if all(lengths) and torque.any():
        panels["$|F_\\mathrm{ST}|/J$ (N m²/A)"] = np.hypot(*torque.T) * ENERGY_UNIT / scales[0] / CURRENT_UNIT
    else:
        panels["$\\langle m_z \\rangle$"] = mz
    for names, values, count in (
        ((a, a), xx, 2 * lengths[0]),
        ((b, b), yy, 2 * lengths[1]),
        ((a, b), (xy + yx) / 2, sum(lengths)),
    ):
        panels[f"$|D|$ for {plain_text(', '.join(names))} ({units[count]})"] = abs(values)
    figure, all_axes = panels_of(2, 3, (10.6, 5.6), sharex=True, sharey=True)
    (x_label, x_unit), (y_label, y_unit) = (axis_of(one.name, one.unit) for one in coordinates)
    x, y = points * (scales / [x_unit, y_unit])[:, None, None]
    for axes, (label, values) in zip(all_axes, panels.items(), strict=True):
        figure.colorbar(axes.contourf(x, y, values.reshape(x.shape), 16), label=label, shrink=0.85)
        axes.plot(x[0, 0], y[0, 0], "w+")
        axes.set(aspect="equal" if all(lengths) else "auto", xlabel=x_label, ylabel=y_label)
        axes.label_outer()
    return figure
