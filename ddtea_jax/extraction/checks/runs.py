"""Whether a run can give a model, and whether the model that it gave can be trusted."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...bases.regions import Orbit, Points
from ...devices.device import Device
from ...devices.shapes import mask_flaw
from ...drives.inputs import acting
from ...manifold.manifold import as_points, vortex_snapshots
from ...micromagnetics.protocols import is_sweepable, why_no_gyration
from ...micromagnetics.run import Run, vortex_rows
from ...support.errors import DDTEAError, require_kind, warn
from ...textures.texture import has_axial_symmetry
from ...thiele.evidence import Evidence
from ...thiele.model import Model
from ..projection.samples import rms
from ..sources.turns import Turns
from .balance import Balance, diagnose


class _Limits(NamedTuple):
    doubtful: float  # above which extraction warns
    wrong: float  # and refuses


_LIMITS = {
    "coverage_gap": _Limits(1.1, 2.5),
    "frequency_error": _Limits(0.005, 0.05),
    "power_error": _Limits(0.02, 0.1),
    "velocity_error": _Limits(0.1, 0.4),
}
_FEWEST_SNAPSHOTS = 40
_LEAST_SPAN, _LARGEST_FIRST_ORBIT = 0.15, 0.25  # in s: a run must cover so much, and start no further out
_POINTS_ON_A_RAY = 100


def require_extractable(run: Run) -> None:
    """Refuse what the method does not cover."""
    require_kind("Each run", run, Run)
    device = run.device
    if (count := len(run.texture.coordinates)) != 2:
        raise DDTEAError(
            f"One run cannot cover the {count} coordinates of a {run.texture.name}. Use `derive`, which needs no run."
        )
    if flaw := mask_flaw(np.asarray(run.grid.mask.any(axis=0))):
        raise DDTEAError(f"The magnet {flaw}.")
    if device.shape == "disc" and not run.grid.is_disc(device.radius):
        raise DDTEAError(
            f"The magnet is not a disc of radius {device.radius:.3g} m. Give its shape in the configuration, or "
            "import it again."
        )
    if run.provenance.get("moving_window"):
        raise DDTEAError(
            "The run had a moving window or a periodic box, and a model is of a closed dot. Simulate without them, or "
            "use `derive`, which needs no run."
        )
    if not run.polarity:
        raise DDTEAError(
            f"No frame holds a single {run.texture.name}. For a skyrmion or a wall, name that texture in the "
            "configuration (texture= in Python), and make the run again."
        )
    run.texture.require_fits(device)
    if acting(run.table, device).keys() - {"J"} and has_axial_symmetry(run.texture, device):
        raise DDTEAError(
            "The run had an applied field, or another input besides J, which deforms the manifold. "
            "Make a static field the device's bias_field, and give any other to `predict`."
        )
    for difference in run.provenance.get("differences", ()):
        warn(f"The model will carry the run's physics under the configuration's name. {difference}")
    if run.provenance.get("unknown_field"):
        raise DDTEAError(
            "The run's table has a Zeeman energy, but no field is known. Set oersted or the bias field in the "
            "configuration, and import it again."
        )
    if run.provenance.get("temperature"):
        raise DDTEAError(
            "The run had thermal noise, which spoils the tangents. Train at 0 K, and give the temperature to `predict`."
        )


def require_one_device(runs: list[Run]) -> None:
    if not runs:
        raise DDTEAError("extract needs at least one run.")
    for run in runs:
        require_extractable(run)
        first = vars(runs[0].device)
        differing = [name for name, value in vars(run.device).items() if name != "oersted" and value != first[name]]
        if run.device.bias_field[2] and run.polarity != runs[0].polarity:
            differing.append("polarity, in a perpendicular field")
        has_other_signs = (run.polarity, run.chirality) != (runs[0].polarity, runs[0].chirality)
        if has_other_signs and not has_axial_symmetry(run.texture, run.device):
            differing.append("the texture's signs, in a dot without the disc's symmetry")
        if run.texture.name != runs[0].texture.name:
            differing.append("the texture")
        if differing:
            raise DDTEAError(
                f"The runs are of different devices: they differ in {', '.join(differing)}. Extract each alone."
            )


def require_orbits(run: Run, turns: Turns) -> None:
    rows = vortex_rows(run)
    low, high = turns.radius.min(), turns.last
    if high - low < _LEAST_SPAN or low > _LARGEST_FIRST_ORBIT:
        suits = is_sweepable(run.device, run.texture)
        reason = suits and why_no_gyration(run.device, run.table["J"][rows], run.polarity, run.chirality)
        raise DDTEAError(
            f"The run covers only s = {low:.3f} to {high:.3f}, and a model needs orbits from near its resting point "
            "outwards. " + (reason or "Use the default training run, or `derive`, which needs none.")
        )
    require_snapshots(run)


def require_snapshots(run: Run) -> None:
    if (count := len(vortex_snapshots(run))) < _FEWEST_SNAPSHOTS:
        raise DDTEAError(
            f"The run has {count} snapshots of the {run.texture.name}, which is poor coverage. "
            "Save one at least every tenth of a turn."
        )


def coverage_gap(device: Device, centres: Points, region: Orbit) -> float:
    """The largest distance to a snapshot, in exchange lengths, on rays from the equilibrium to the boundary."""
    rest = complex(*region.rest)
    points = as_points(rest + np.outer(np.linspace(0, 1, _POINTS_ON_A_RAY), region.border - rest))
    distances, _ = KDTree(centres).query(points)
    return float(distances.max() * device.radius / device.exchange_length)


def with_checks(model: Model, rings: Balance, gap: float) -> Model:
    """The model with the record of how well it fits its runs."""
    misfits = {"frequency_error": rings.frequency_misfit, "power_error": rings.power_misfit}
    checks = {name: rms(misfit) for name, misfit in misfits.items()} | {"coverage_gap": gap}
    evidence = Evidence(r_squared=model.evidence.r_squared, checks=checks, balance={"s": rings.s} | misfits)
    return dataclasses.replace(model, evidence=evidence)


def judge(model: Model, rings: Balance | None, strict: bool) -> None:
    """Warn about each check that fails, and refuse if one fails badly."""
    checks = model.evidence.checks
    messages = {
        "coverage_gap": lambda: (
            f"Poor coverage: the snapshots leave a gap of {checks['coverage_gap']:.2g} exchange lengths, which "
            "shrinks the tangents. "
            "Save snapshots more often, start nearer the centre, or sweep more slowly with a lower current."
        ),
        "frequency_error": lambda: (
            f"The model misses the run's frequency by {checks['frequency_error']:.1%}. "
            "Check the coverage, the run's clock, "
            "and oersted, saturation_magnetization and exchange_stiffness in the configuration."
        ),
        "power_error": lambda: (
            f"The run's power balance is off by {checks['power_error']:.0%} of the dissipation. "
            f"{rings and diagnose(rings, model)}"
        ),
        "velocity_error": lambda: (
            f"The model misses the run's velocity by {checks['velocity_error']:.0%}. Check the configuration, "
            "and drive more gently, so that the coordinates alone fix the state."
        ),
    }
    failed = [name for name, (doubtful, _) in _LIMITS.items() if not checks.get(name, 0) <= doubtful]
    text = " ".join(messages[name]() for name in failed)
    if strict and any(not checks[name] <= _LIMITS[name].wrong for name in failed):
        raise DDTEAError(f"{text} To get the model anyway, pass --force (strict=False in Python).")
    if failed:
        warn(text)
