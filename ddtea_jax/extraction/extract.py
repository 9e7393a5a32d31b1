"""`extract`: from runs to a model."""

from collections.abc import Callable, Sequence

import numpy as np

from ..devices.device import needs_maps
from ..manifold.interpolators import Interpolator
from ..manifold.manifold import Interpolators
from ..manifold.selection import select_interpolator
from ..micromagnetics.run import Run, vortex_rows
from ..support.errors import DDTEAError, require, require_choice
from ..thiele.equation import CURRENT_UNIT
from ..thiele.model import Model
from .assembly import Data, assemble
from .balance import Balance, measure_balance
from .checks import CIRCLE, coverage_gap, judge, require_extractable, require_orbits, require_snapshots, with_evidence
from .fits import Samples
from .general import extract_maps
from .sampling import sample_run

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
    fitted together; if their C·J differ under the Oersted field, they give that field's deformation themselves.

    Args:
        order: of the even polynomials in s.
        method: "paper" follows the paper to the letter: one snapshot per mesh cell, no turned copies, one global
            interpolant, and fits up to the last orbit less an exchange length.
        interpolator: an `RBF` or `CloughTocher`, one for each component of m, or "search" to choose by
            cross-validation.
        s_max: the end of the valid range; by default it is found from the data.
        form: "polar" for polynomials in s, or "maps" for splines over the plane; by default the device decides. For
            maps, `s_max` is the last orbit's mean radius about the resting point.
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
    reason = needs_maps(runs[0].device)
    require_choice("form", form := form or ("maps" if reason else "polar"), ("polar", "maps"))
    if form == "polar" and reason:
        raise DDTEAError(f"The polar form needs the disc's symmetry, which {reason} breaks.")
    if form == "maps":
        if len(runs) > 1 or method != "default" or order != 8:
            raise DDTEAError("Maps are made from one run, by the default method, and have no polynomial order.")
        if s_max is not None:
            require("s_max", s_max, "from 0.15 to 1", lambda s: (s >= 0.15) & (s <= 1))
        require_snapshots(runs[0])
        chosen = select_interpolator(runs[0], progress=progress).best if isinstance(interpolator, str) else interpolator
        model, shells = extract_maps(runs[0], chosen, s_max, progress)
        judge(model, shells, strict)
        return model
    for run in runs:
        require_orbits(run)
    reach = min(run.s[vortex_rows(run)].max() for run in runs)
    if s_max is not None:
        require("s_max", s_max, f"from 0.15 to the run's last orbit, {reach:.3f}", lambda s: (s >= 0.15) & (s <= reach))

    paper, device = method == "paper", runs[0].device
    sampled = [sample_run(run, interpolator, paper=paper, progress=progress) for run in runs]
    data = Data(*(_join(parts) for parts in zip(*(part.data for part in sampled), strict=True)))
    sloped = bool(np.ptp([np.mean(part.data.integrals["CJ"]) for part in sampled]) > CURRENT_UNIT)
    device = device.replace(oersted=any(run.device.oersted for run in runs))
    signs = {"polarity": runs[0].polarity, "chirality": runs[0].chirality}

    def fitted(edge: float) -> tuple[Model, Balance]:
        model = assemble(device, data, edge, int(order), sloped=sloped, refined=not paper, twisted=True, **signs)
        shells = [measure_balance(model, run).by_shell(edge, run.grid.cell_size[0] / device.radius) for run in runs]
        return model, Balance(*map(np.concatenate, zip(*shells, strict=True)))

    if s_max is None:
        s_max = reach - device.exchange_length / device.radius if paper else _valid_range(fitted, reach)
    model, shells = fitted(s_max)
    gap = max(coverage_gap(device, part.centres, 0, s_max * CIRCLE) for part in sampled)
    samples = {name: values for name, values in data.integrals.items() if name != "ripple"}
    provenance = {"method": method, "order": int(order), "runs": [part.facts for part in sampled]}
    model = with_evidence(model, samples, shells, gap, provenance)
    judge(model, shells, strict)
    return model


def _require_one_device(runs: list[Run]) -> None:
    if not runs:
        raise DDTEAError("extract needs at least one run.")
    for run in runs:
        require_extractable(run)
        first = vars(runs[0].device)
        differing = [name for name, value in vars(run.device).items() if name != "oersted" and value != first[name]]
        if run.device.bias_field[2] and run.polarity != runs[0].polarity:
            differing.append("polarity, in a perpendicular field")
        if differing:
            raise DDTEAError(
                f"The runs are of different devices: they differ in {', '.join(differing)}. Extract each alone."
            )


def _join(parts: Sequence[Samples]) -> Samples:
    return {
        name: np.concatenate([part[name] for part in parts]) for name in parts[0] if all(name in part for part in parts)
    }


def _valid_range(fitted: Callable[[float], tuple[Model, Balance]], reach: float) -> float:
    """The largest s_max at which the model obeys its run about as well as at the best s_max.

    The last orbits before the vortex ends are not quasi-steady, and fitting them spoils the inner ones too.
    Only the spread of the misfits counts, so that a wrong parameter, which shifts them all, is not taken for an edge.
    """
    edges = np.arange(np.floor(reach * 100), max(70 * reach, 14), -1) / 100
    spreads = []
    for edge in edges:
        shells = fitted(edge)[1]
        spreads.append(
            np.hypot(np.std(shells.frequency_misfit) / _FINE_FREQUENCY, np.std(shells.power_misfit) / _FINE_POWER)
        )
        if spreads[-1] <= 1:
            break
    return float(edges[np.argmax(np.array(spreads) <= max(1.25 * np.nanmin(spreads), 1))])
