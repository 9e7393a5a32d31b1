"""`extract`: from runs to a model."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from ..devices.layout import Layout
from ..drives.inputs import acting
from ..manifold.interpolators import Interpolator
from ..manifold.manifold import Interpolators
from ..micromagnetics.run import Run
from ..support.batching import as_floats
from ..support.errors import DDTEAError, require, require_choice, require_kind
from ..support.provenance import stamp
from ..textures.texture import Texture
from ..thiele.bases.splines import Box
from ..thiele.evidence import Evidence
from ..thiele.model import Model
from .assembly import assemble, within
from .balance import Balance, measure_balance
from .boxes import covered_box, velocity_error
from .checks import coverage_gap, judge, require_extractable, require_orbits, require_snapshots, with_checks
from .fits.polar import PolarFit
from .fits.splines import SplineFit
from .from_runs import Sampled, Turns, sample_run
from .reversals import reversal_of
from .samples import Data, Fit

Sampler = Callable[..., list[Sampled]]

METHODS = ("default", "paper")
_FINE_FREQUENCY, _FINE_POWER = 0.0005, 0.005  # misfits that are too small to give up any range for


def extract(
    runs: Run | Sequence[Run],
    *,
    order: int = 8,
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
        texture: by default the runs'. A file keeps only the names of a texture of your own, so give it here again.

    Returns:
        The `Model`, with its samples and checks in `evidence`.

    Example:
        >>> model = dd.extract(dd.simulate(dd.Device.permalloy_disc()))  # doctest: +SKIP
    """
    runs = list(runs) if isinstance(runs, list | tuple) else [runs]  # type: ignore[list-item]
    require_choice("method", method, METHODS)
    require("order", order, "an even number from 2 to 16", lambda n: (n >= 2) & (n <= 16) & (n % 2 == 0))
    if isinstance(interpolator, str):
        require_choice("interpolator", interpolator, ["search"])
    runs = [_with_texture(run, texture) for run in runs]
    _require_one_device(runs)
    fit, paper = _fit_for(runs, form, int(order), method == "paper"), method == "paper"

    def sampled(box: Box | None = None) -> list[Sampled]:
        # The paper has no deformation, but runs of unlike C·J could not be fitted together without it.
        respond = not paper or len({run.polarity * run.chirality * run.device.oersted for run in runs}) > 1
        options: dict = {"paper": paper, "progress": progress, "box": box}
        return [sample_run(run, fit, interpolator, respond=respond and run is runs[0], **options) for run in runs]

    if fit.texture.gyrates:
        model, parts, shells = _within_an_orbit(runs, fit, sampled, s_max, paper)
    else:
        (model, parts), shells = _within_a_box(runs, fit, sampled, s_max), None
    samples = fit.evidence(_joined(parts).integrals) | {"energy": np.concatenate([one.energy for one in parts])}
    provenance = stamp() | {"method": method, "order": int(order), "runs": [one.facts for one in parts]}
    evidence = dataclasses.replace(model.evidence, samples=samples, provenance=provenance)
    judge(dataclasses.replace(model, evidence=evidence), shells, strict)
    if damping := runs[0].provenance.get("for_damping"):
        model = dataclasses.replace(model._rescaled(as_floats(damping)), device=model.device.replace(damping=damping))
    return dataclasses.replace(model, evidence=evidence)


def _with_texture(run: Run, texture: Texture | None) -> Run:
    require_kind("Each run", run, Run)
    if texture is not None and texture.coordinates != run.texture.coordinates:
        raise DDTEAError(
            f"The run tracked a {run.texture.name}, which has other coordinates. Make it again with this one."
        )
    return dataclasses.replace(run, texture=texture or run.texture)


def _joined(parts: list[Sampled]) -> Data:
    integrals, energies = (
        jax.tree.map(lambda *own: np.concatenate(own), *(one.data[i] for one in parts)) for i in (0, 1)
    )
    return Data(integrals, energies, parts[0].data.response)


def _within_a_box(runs: list[Run], fit: Fit, sampled: Sampler, s_max: float | None) -> tuple[Model, list[Sampled]]:
    if s_max is not None:
        raise DDTEAError("s_max is an orbit's radius, and this texture has no orbit. Leave it out.")
    for run in runs:
        require_snapshots(run)
    parts = sampled(box := covered_box(runs))
    model = assemble(fit, _joined(parts), box)
    checks = {"velocity_error": max(velocity_error(model, run, box) for run in runs)}
    return dataclasses.replace(model, evidence=Evidence(checks=checks)), parts


def _within_an_orbit(
    runs: list[Run], fit: Fit, sampled: Sampler, s_max: float | None, paper: bool
) -> tuple[Model, list[Sampled], Balance]:
    turns = [Turns(run) for run in runs]
    for run, own in zip(runs, turns, strict=True):
        require_orbits(run, own)
    device, shortest = fit.device, min(turns, key=lambda own: own.last)
    if s_max is not None:
        last = shortest.last
        require("s_max", s_max, f"from 0.15 to the run's last orbit, {last:.3f}", lambda s: (s >= 0.15) & (s <= last))

    data = _joined(parts := sampled())

    @functools.cache
    def fitted(edge: float) -> tuple[Model, list[Balance]]:
        model = assemble(fit, within(data, shortest.region(edge)), shortest.region(edge))
        return model, [measure_balance(model, run) for run in runs]

    def shells(edge: float, fitted_to: float) -> Balance:
        parts = [own.by_shell(edge, float(fit.layout.spacing[0])) for own in fitted(fitted_to)[1]]
        return Balance(*map(np.concatenate, zip(*parts, strict=True)))

    if s_max is None and paper:
        s_max = shortest.last - device.exchange_length / device.radius
    elif s_max is None and fit.is_local:
        s_max = _local_range(lambda edge: shells(edge, shortest.last), shortest.last)
    elif s_max is None:
        s_max = _valid_range(lambda edge: shells(edge, edge), shortest.last)
    model, region = fitted(s_max)[0], shortest.region(s_max)
    gap = max(coverage_gap(device, one.centres, complex(*region.rest), region.border) for one in parts)
    endings = (reversal_of(model, run) for run in runs if not paper)
    model = dataclasses.replace(model, ending=next(filter(None, endings), None))
    return with_checks(model, shells(s_max, s_max), gap), parts, shells(s_max, s_max)


def _fit_for(runs: list[Run], form: str | None, order: int, paper: bool) -> Fit:
    first, reason = runs[0], runs[0].texture.why_maps(runs[0].device)
    device = first.device.replace(oersted=any(run.device.oersted for run in runs))
    parts = (
        device,
        Layout.of(device, first.grid),
        first.texture,
        {"polarity": first.polarity, "chirality": first.chirality},
    )
    require_choice("form", form := form or ("maps" if reason else "polar"), ("polar", "maps"))
    if form == "polar":
        if reason:
            raise DDTEAError(f"The polar form needs the disc's symmetry, which {reason} breaks.")
        return PolarFit(*parts, order, refined=not paper)
    if paper or order != 8:
        raise DDTEAError("Maps are made by the default method, and have no polynomial order.")
    fields = {name for run in runs for name in acting(run.table, run.device)}
    return SplineFit(*parts, also_slow=sorted(fields))


def _require_one_device(runs: list[Run]) -> None:
    if not runs:
        raise DDTEAError("extract needs at least one run.")
    for run in runs:
        require_extractable(run)
        first = vars(runs[0].device)
        differing = [name for name, value in vars(run.device).items() if name != "oersted" and value != first[name]]
        if run.device.bias_field[2] and run.polarity != runs[0].polarity:
            differing.append("polarity, in a perpendicular field")
        if run.texture.why_maps(run.device) and (run.polarity, run.chirality) != (runs[0].polarity, runs[0].chirality):
            differing.append("the texture's signs, in a dot without the disc's symmetry")
        if run.texture.name != runs[0].texture.name:
            differing.append("the texture")
        if differing:
            raise DDTEAError(
                f"The runs are of different devices: they differ in {', '.join(differing)}. Extract each alone."
            )


def _edges(reach: float) -> np.ndarray:
    return np.arange(np.floor(reach * 100), max(70 * reach, 14), -1) / 100


def _local_range(shells_within: Callable[[float], Balance], reach: float) -> float:
    """Poor outer orbits do not spoil a spline further in. So its range ends where the last two rings obey the run."""
    for edge in _edges(reach):
        shells = shells_within(edge)
        misfits = shells.frequency_misfit / _FINE_FREQUENCY, shells.power_misfit / _FINE_POWER
        if all(np.abs(own[:2] - np.median(own)).max() < 6 for own in misfits):
            return float(edge)
    return _valid_range(shells_within, reach)


def _valid_range(shells_within: Callable[[float], Balance], reach: float) -> float:
    """The largest s_max at which the model obeys its run about as well as at the best s_max.

    The last orbits before the vortex ends are not quasi-steady, and fitting them spoils the inner ones too.
    Only the spread of the misfits counts, so that a wrong parameter, which shifts them all, is not taken for an edge.
    """
    edges, spreads = _edges(reach), []
    for edge in edges:
        shells = shells_within(edge)
        spreads.append(
            np.hypot(np.std(shells.frequency_misfit) / _FINE_FREQUENCY, np.std(shells.power_misfit) / _FINE_POWER)
        )
        if spreads[-1] <= 1:
            break
    return float(edges[np.argmax(np.array(spreads) <= max(1.25 * np.nanmin(spreads), 1))])
