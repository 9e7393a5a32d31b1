"""A model from sampled runs, within the region in which it obeys them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..bases.regions import Box
from ..micromagnetics.run import Run
from ..support.errors import DDTEAError, require
from ..thiele.evidence import Evidence
from ..thiele.model import Model
from .checks.balance import Balance, measure_balance
from .checks.runs import coverage_gap, require_orbits, require_snapshots, with_checks
from .checks.velocity import velocity_error
from .fits.assembly import assemble
from .fits.fit import Fit
from .fits.regions import widest_good_range
from .fits.reversals import reversal_of
from .projection.samples import Data, Samples
from .sources.runs import SampledRun, Sampling, sample_run
from .sources.turns import Turns, covered_box

_FINE_FREQUENCY, _FINE_POWER = 0.0005, 0.005  # misfits that are too small to give up any range for
_FINE_IN_ONE_RING = 6  # times those: a single ring scatters more than the spread over all
_SMALLEST_RANGE, _LEAST_SHARE = 0.15, 0.7  # the s_max that is worth a model, and the least share of the last orbit's s


class Extracted(NamedTuple):
    model: Model
    runs: list[SampledRun]
    balance: Balance | None  # of its rings, if it has orbits

    @property
    def data(self) -> Data:
        return _joined(self.runs)


FromRuns = Callable[[list[Run], Fit, Sampling, float | None], Extracted]  # the last is any s_max


def _sampled(runs: list[Run], fit: Fit, sampling: Sampling, box: Box | None = None) -> list[SampledRun]:
    """The first run also gives the response."""
    # The paper has no deformation, but runs of unlike C·J could not be fitted together without it.
    deformations = {run.polarity * run.chirality * run.device.oersted for run in runs}
    respond = not sampling.paper or len(deformations) > 1
    return [sample_run(run, fit, sampling, respond=respond and run is runs[0], box=box) for run in runs]


def _joined(runs: list[SampledRun]) -> Data:
    def concatenated(parts: list[Samples]) -> Samples:
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

    integrals = concatenated([run.data.integrals for run in runs])
    energies = concatenated([run.data.energies for run in runs])
    return Data(integrals, energies, runs[0].data.response)


def within_a_box(runs: list[Run], fit: Fit, sampling: Sampling, s_max: float | None) -> Extracted:
    if s_max is not None:
        raise DDTEAError("s_max is an orbit's radius, and this texture has no orbit. Leave it out.")
    for run in runs:
        require_snapshots(run)
    box = covered_box(runs)
    sampled = _sampled(runs, fit, sampling, box)
    model = assemble(fit, _joined(sampled), box)
    checks = {"velocity_error": max(velocity_error(model, run, box) for run in runs)}
    return Extracted(dataclasses.replace(model, evidence=Evidence(checks=checks)), sampled, None)


def within_an_orbit(runs: list[Run], fit: Fit, sampling: Sampling, s_max: float | None) -> Extracted:
    device = fit.device
    all_turns = [Turns(run) for run in runs]
    for run, turns in zip(runs, all_turns, strict=True):
        require_orbits(run, turns)
    turns = min(all_turns, key=lambda turns: turns.last)
    if s_max is not None:
        expected = f"from {_SMALLEST_RANGE} to the run's last orbit, {turns.last:.3f}"
        require("s_max", s_max, expected, lambda s: (s >= _SMALLEST_RANGE) & (s <= turns.last))
    sampled = _sampled(runs, fit, sampling)
    data = _joined(sampled)

    @functools.cache
    def fitted(radius: float) -> tuple[Model, list[Balance]]:
        region = turns.region(radius)
        model = assemble(fit, data.within(region), region)
        return model, [measure_balance(model, run) for run in runs]

    def rings(radius: float, fitted_to: float) -> Balance:
        _, balances = fitted(fitted_to)
        parts = [balance.by_ring(radius, cell=float(fit.layout.spacing[0])) for balance in balances]
        return Balance(*map(np.concatenate, zip(*parts, strict=True)))

    def misfit(radius: float) -> float:
        """Polynomials are fitted anew. Splines are local, so they are fitted once and judged by their outer rings."""
        return _in_the_last_rings(rings(radius, turns.last)) if fit.is_local else _spread(rings(radius, radius))

    if s_max is None and sampling.paper:
        s_max = turns.last - device.exchange_length / device.radius
    elif s_max is None:
        s_max = widest_good_range(_in_hundredths(turns.last), misfit)
    (model, _), region, balance = fitted(s_max), turns.region(s_max), rings(s_max, s_max)
    if not sampling.paper:
        reversals = (reversal_of(model, run) for run in runs)
        model = dataclasses.replace(model, ending=next(filter(None, reversals), None))
    gap = max(coverage_gap(device, run.centres, region) for run in sampled)
    return Extracted(with_checks(model, balance, gap), sampled, balance)


def _in_hundredths(last: float) -> list[float]:
    """The radii at which the valid region may end, from the last orbit inwards."""
    lowest = max(_LEAST_SHARE * 100 * last, 100 * _SMALLEST_RANGE - 1)
    return (np.arange(np.floor(100 * last), lowest, -1) / 100).tolist()


def _spread(rings: Balance) -> float:
    """Only the spread counts, so that a wrong parameter, which shifts all misfits, is not taken for a boundary."""
    return float(np.hypot(np.std(rings.frequency_misfit) / _FINE_FREQUENCY, np.std(rings.power_misfit) / _FINE_POWER))


def _in_the_last_rings(rings: Balance) -> float:
    """The largest departure of the outermost two from the median ring."""
    misfits = np.array([rings.frequency_misfit / _FINE_FREQUENCY, rings.power_misfit / _FINE_POWER])
    departures = misfits[:, :2] - np.median(misfits, axis=1, keepdims=True)
    return float(np.abs(departures).max()) / _FINE_IN_ONE_RING
