"""`extract`: from runs to a model."""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from ..devices.device import needs_maps
from ..devices.layout import Layout
from ..manifold.interpolators import Interpolator
from ..manifold.manifold import Interpolators
from ..micromagnetics.run import Run
from ..support.errors import DDTEAError, require, require_choice
from ..textures.vortex import Vortex
from ..thiele.model import Model
from .assembly import assemble
from .balance import Balance, measure_balance
from .checks import coverage_gap, judge, require_extractable, require_orbits, with_evidence
from .fits.polar import PolarFit
from .fits.splines import SplineFit, border_of
from .from_runs import Turns, sample_run
from .samples import Data, Fit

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
    _require_one_device(runs)
    paper, turns = method == "paper", [Turns(run) for run in runs]
    fit = _fit_for(runs, form, int(order), paper)
    for run, own in zip(runs, turns, strict=True):
        require_orbits(run, own)
    device, shortest = fit.device, min(turns, key=lambda own: own.last)
    if s_max is not None:
        last = shortest.last
        require("s_max", s_max, f"from 0.15 to the run's last orbit, {last:.3f}", lambda s: (s >= 0.15) & (s <= last))

    # The paper has no deformation, but runs of unlike C·J could not be fitted together without it.
    unlike = len({run.polarity * run.chirality * run.device.oersted for run in runs}) > 1
    sampled = [
        sample_run(
            run, fit, interpolator, paper=paper, respond=run is runs[0] and (unlike or not paper), progress=progress
        )
        for run in runs
    ]
    integrals, energies = (
        jax.tree.map(lambda *own: np.concatenate(own), *(one.data[i] for one in sampled)) for i in (0, 1)
    )
    data = Data(integrals, energies, sampled[0].data.response)

    @functools.cache
    def fitted(edge: float) -> tuple[Model, list[Balance]]:
        model = assemble(fit, data, shortest.region(edge))
        return model, [measure_balance(model, run) for run in runs]

    def shells(edge: float, fitted_to: float) -> Balance:
        parts = [own.by_shell(edge, float(fit.layout.spacing[0])) for own in fitted(fitted_to)[1]]
        return Balance(*map(np.concatenate, zip(*parts, strict=True)))

    if s_max is None and paper:
        s_max = shortest.last - device.exchange_length / device.radius
    elif s_max is None:
        s_max = _valid_range(lambda edge: shells(edge, shortest.last if fit.is_local else edge), shortest.last)
    model, region = fitted(s_max)[0], shortest.region(s_max)
    gap = max(coverage_gap(device, one.centres, complex(*region.rest), border_of(region)) for one in sampled)
    samples = fit.evidence(integrals) | {"energy": np.concatenate([one.energy for one in sampled])}
    provenance = {"method": method, "order": int(order), "runs": [one.facts for one in sampled]}
    model = with_evidence(model, samples, shells(s_max, s_max), gap, provenance)
    judge(model, shells(s_max, s_max), strict)
    return model


def _fit_for(runs: list[Run], form: str | None, order: int, paper: bool) -> Fit:
    first, reason = runs[0], needs_maps(runs[0].device)
    device = first.device.replace(oersted=any(run.device.oersted for run in runs))
    parts = device, Layout.of(device, first.grid), Vortex(), {"polarity": first.polarity, "chirality": first.chirality}
    require_choice("form", form := form or ("maps" if reason else "polar"), ("polar", "maps"))
    if form == "polar":
        if reason:
            raise DDTEAError(f"The polar form needs the disc's symmetry, which {reason} breaks.")
        return PolarFit(*parts, order, refined=not paper)
    if paper or order != 8:
        raise DDTEAError("Maps are made by the default method, and have no polynomial order.")
    return SplineFit(*parts)


def _require_one_device(runs: list[Run]) -> None:
    if not runs:
        raise DDTEAError("extract needs at least one run.")
    for run in runs:
        require_extractable(run)
        first = vars(runs[0].device)
        differing = [name for name, value in vars(run.device).items() if name != "oersted" and value != first[name]]
        if run.device.bias_field[2] and run.polarity != runs[0].polarity:
            differing.append("polarity, in a perpendicular field")
        if needs_maps(run.device) and (run.polarity, run.chirality) != (runs[0].polarity, runs[0].chirality):
            differing.append("the vortex's signs, in a dot without the disc's symmetry")
        if differing:
            raise DDTEAError(
                f"The runs are of different devices: they differ in {', '.join(differing)}. Extract each alone."
            )


def _valid_range(shells_within: Callable[[float], Balance], reach: float) -> float:
    """The largest s_max at which the model obeys its run about as well as at the best s_max.

    The last orbits before the vortex ends are not quasi-steady, and fitting them spoils the inner ones too.
    Only the spread of the misfits counts, so that a wrong parameter, which shifts them all, is not taken for an edge.
    """
    edges = np.arange(np.floor(reach * 100), max(70 * reach, 14), -1) / 100
    spreads = []
    for edge in edges:
        shells = shells_within(edge)
        spreads.append(
            np.hypot(np.std(shells.frequency_misfit) / _FINE_FREQUENCY, np.std(shells.power_misfit) / _FINE_POWER)
        )
        if spreads[-1] <= 1:
            break
    return float(edges[np.argmax(np.array(spreads) <= max(1.25 * np.nanmin(spreads), 1))])
