"""`extract`: from runs to a model."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..devices.layout import Layout
from ..drives.inputs import acting
from ..manifold.interpolators import Interpolator
from ..manifold.manifold import Interpolators
from ..micromagnetics.run import Run
from ..support.arrays import as_floats
from ..support.errors import DDTEAError, require, require_choice, require_kind
from ..support.provenance import stamp
from ..textures.texture import Texture
from ..thiele.model import Model
from .checks.runs import judge, require_one_device
from .fits.fit import Fit
from .fits.polar import PolarFit
from .methods import Method, method_for
from .sources.runs import Sampling

METHODS = ("default", "paper")
_DEFAULT_ORDER = 8


def extract(
    runs: Run | Sequence[Run],
    *,
    order: int = _DEFAULT_ORDER,
    method: str = "default",
    interpolator: Interpolator | Interpolators | str | None = None,
    s_max: float | None = None,
    form: str | None = None,
    strict: bool = True,
    progress: bool = True,
    texture: Texture | None = None,
) -> Model:
    """Make the Thiele model of the device in a run.

    The snapshots are interpolated to m(r; X), whose tangents give Thiele's integrals. Linear response adds how the
    current deforms the vortex, so one sweep serves any current and both chiralities. Several runs of one device are
    fitted together.

    Args:
        order: of the even polynomials in s.
        method: "paper" follows the paper to the letter: one snapshot per mesh cell, no turned copies, one global
            interpolant, and fits up to the last orbit less an exchange length.
        interpolator: an `RBF` or `CloughTocher`, one for each component of m, or "search" to choose by
            cross-validation.
        s_max: the end of the valid range; by default it is found from the data.
        form: "polar" for polynomials in s, or "maps" for splines over the plane; by default the device decides. Without
            the disc's symmetry, `s_max` is the last orbit's mean radius about the resting point.
        strict: refuse a model that badly fails its checks. Otherwise, and for a mild failure, warn.
        texture: by default the runs'. A file keeps only the names of a texture that you wrote, so give it here again.

    Returns:
        The `Model`, with its samples and checks in `evidence`.

    Example:
        >>> model = dd.extract(dd.simulate(dd.Device.permalloy_disc()))  # doctest: +SKIP
    """
    require_choice("method", method, METHODS)
    require("order", order, "an even number from 2 to 16", lambda n: (n >= 2) & (n <= 16) & (n % 2 == 0))
    if isinstance(interpolator, str):
        require_choice("interpolator", interpolator, ["search"])
    runs = [_with_texture(run, texture) for run in (runs if isinstance(runs, Sequence) else [runs])]
    require_one_device(runs)

    sampling = Sampling(interpolator, paper=method == "paper", progress=progress)
    chosen = method_for(runs[0].texture, runs[0].device)
    fit = _fit_for(runs, chosen, form, int(order), sampling.paper)
    extracted = chosen.from_runs(runs, fit, sampling, s_max)

    samples = fit.evidence(extracted.data.integrals) | {
        "energy": np.concatenate([run.energy for run in extracted.runs])
    }
    provenance = stamp() | {"method": method, "order": int(order), "runs": [run.provenance for run in extracted.runs]}
    evidence = dataclasses.replace(extracted.model.evidence, samples=samples, provenance=provenance)
    model = dataclasses.replace(extracted.model, evidence=evidence)
    judge(model, extracted.balance, strict)
    if damping := runs[0].provenance.get("for_damping"):  # the run was a ring-down under another damping
        device = model.device.replace(damping=damping)
        return dataclasses.replace(model._rescaled(as_floats(damping)), device=device, evidence=evidence)
    return model


def _with_texture(run: Run, texture: Texture | None) -> Run:
    require_kind("Each run", run, Run)
    if texture is not None and texture.coordinates != run.texture.coordinates:
        raise DDTEAError(
            f"The run tracked a {run.texture.name}, which has other coordinates. Make it again with this one."
        )
    return dataclasses.replace(run, texture=texture or run.texture)


def _fit_for(runs: list[Run], method: Method, form: str | None, order: int, paper: bool) -> Fit:
    first, texture = runs[0], runs[0].texture
    device = first.device.replace(oersted=any(run.device.oersted for run in runs))
    layout = Layout.of(device, first.grid)
    signs = {"polarity": first.polarity, "chirality": first.chirality}
    if form is not None:
        require_choice("form", form, ("polar", "maps"))
    if form == "polar" and method.fit is not PolarFit:
        raise DDTEAError(f"The polar form needs the disc's symmetry, which {texture.why_maps(device)} breaks.")
    if form != "maps" and method.fit is PolarFit:
        return PolarFit(device, layout, texture, signs, order, refined=not paper)
    if paper or order != _DEFAULT_ORDER:
        raise DDTEAError("Spline tables are made by the default method, and have no polynomial order.")
    inputs = {name for run in runs for name in acting(run.table, run.device)}
    return method.splines(device, layout, texture, signs, acting=sorted(inputs))
