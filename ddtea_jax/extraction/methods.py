"""The one place where a texture's and a device's symmetry chooses the basis and the sampling."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..bases.regions import Points
from ..devices.device import Device
from ..devices.layout import Flat
from ..micromagnetics.minima import ConstrainedSolver
from ..support.progress import progress_bar
from ..support.threads import meanwhile
from ..textures.symmetry import Axial, Planar, Symmetry
from ..textures.texture import Signs, Texture, symmetry_of
from ..thiele.model import Model
from .checks.trial import compile_the_solver
from .fits.fit import Fit
from .fits.polar import PolarFit
from .fits.splines import PlanarSplineFit, SplineFit
from .from_runs import FromRuns, within_a_box, within_an_orbit
from .sources.continuation import Continuation, Done
from .sources.disc import model_from_ray
from .sources.minima import ConstrainedMinima
from .sources.planar import PlanarContinuation

_USUAL_STATES = 500  # for the progress bar
_ARRAYS_BEYOND_TWO = 8000  # with more coordinates there are at least a thousand states, with more tangents


class Derived(NamedTuple):
    """A model, and the states that it was made from."""

    model: Model
    solver: ConstrainedSolver
    q: Points
    states: list[Flat]


class Method(NamedTuple):
    """How a model is made.

    Attributes:
        fit: the basis that suits the symmetry.
        derive: makes the model from the device, the texture, its signs, any s_max, and whether to show progress.
        arrays: how many of the size of m that keeps, at the least.
        from_runs: makes it from runs, and finds the region that they cover.
        splines, continuation: the general basis and sampling, which serve even where the symmetry offers better ones.
    """

    fit: type[Fit]
    derive: Callable[[Device, Texture, Signs, float | None, bool], Derived]
    arrays: int
    from_runs: FromRuns
    splines: type[SplineFit]
    continuation: type[Continuation]


def minima_of(device: Device, texture: Texture, signs: Signs, done: Done) -> ConstrainedMinima:
    method = method_for(texture, device)
    continuation = method.continuation.filled(ConstrainedSolver(device, texture, signs), done)
    continuation.refine(done)
    return ConstrainedMinima(continuation, method.splines)


def _on_a_lattice(device: Device, texture: Texture, signs: Signs, s_max: float | None, progress: bool) -> Derived:
    with progress_bar("Deriving", _USUAL_STATES, progress) as update:
        minima = minima_of(device, texture, signs, update)
        with meanwhile(lambda: compile_the_solver(device)):  # for the trial, while the fit leaves a core idle
            model = minima.model(s_max)
    return Derived(model, minima.solver, minima.data.integrals.q, [point.m for point in minima.points.values()])


def _along_a_ray(device: Device, texture: Texture, signs: Signs, s_max: float | None, progress: bool) -> Derived:
    with meanwhile(lambda: compile_the_solver(device)):
        model, orbits, _ = model_from_ray(device, signs, s_max, progress)
    solver = ConstrainedSolver(device, texture, signs)
    return Derived(model, solver, np.array([orbit.measured for orbit in orbits]), [orbit.m for orbit in orbits])


# A state with its tangents takes six arrays. A ray has 50 states, and a lattice from 200 to 700.
METHODS: dict[type[Symmetry], Method] = {
    Symmetry: Method(SplineFit, _on_a_lattice, 1200, within_a_box, SplineFit, Continuation),
    Planar: Method(PlanarSplineFit, _on_a_lattice, 1200, within_an_orbit, PlanarSplineFit, PlanarContinuation),
    Axial: Method(PolarFit, _along_a_ray, 300, within_an_orbit, PlanarSplineFit, PlanarContinuation),
}


def method_for(texture: Texture, device: Device) -> Method:
    """Orbits are closed curves only in a plane, so a position with further coordinates counts as having no symmetry."""
    if len(texture.coordinates) > 2:
        return METHODS[Symmetry]._replace(arrays=_ARRAYS_BEYOND_TWO)
    return METHODS[type(symmetry_of(texture, device))]
