"""A derived model of a wall and cmtj's one-dimensional model, against OOMMF's run through Walker breakdown.

cmtj's own `run` has a constant field and a fixed tolerance, and its strip has no magnetostatic restoring force. So
`odeint` integrates its equations here, and sets their field at each call: the drive's, plus that force from theory.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from cmtj.models.domain_dynamics import DomainWallDynamics, DWRelax, MultilayerWallDynamics
from cmtj.utils import VectorObj, gyromagnetic_ratio
from scipy import constants
from scipy.integrate import odeint

import ddtea_jax as dd
from tests.references import DEVICES, oommf_track

from .fairness import best_times, loosest_tolerance, require_accuracy
from .harness import timed
from .wall_theory import WallParameters, wall_parameters

DEVICE, OPTIONS = DEVICES["wall"]
TRACK = oommf_track("wall")
START = TRACK.x[0], TRACK.further["angle"][0]
NANOMETRE = 1e-9
LIMIT = 0.05 * NANOMETRE  # of the integration's largest error in x, which is far below either model's own error
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
TIGHT_TOLERANCE = 1e-10
EARLY = TRACK.t <= 10e-9  # half a period of the field, before the errors in φ have added up

Field = Callable[[float, float], float]  # Hz in A/m, at a time and a position
Current = Callable[[float], float]  # Jx in A/m², at a time


def by_cmtj(wall: WallParameters, field: Field, current: Current, times: np.ndarray, tolerance: float) -> np.ndarray:
    """x in m and φ in rad, at the `times`."""
    layer = DomainWallDynamics(
        H=VectorObj(0.0, 0.0, 0.0),
        alpha=DEVICE.damping,
        Ms=DEVICE.saturation_magnetization,
        thickness=DEVICE.thickness,
        SHE_angle=0.0,
        D=-DEVICE.dmi,  # its positive D favours φ = 0, and ours φ = π
        Ku=DEVICE.exchange_stiffness / wall.width**2,
        Kp=wall.anisotropy,
        A=DEVICE.exchange_stiffness,
        beta=DEVICE.nonadiabaticity,
        p=-DEVICE.spin_polarization / (1 + DEVICE.nonadiabaticity**2),  # its drift is +p μB J / (e Ms)
        V0_pin=0.0,
        Lx=DEVICE.size[0],
        moving_field="inplane",  # which makes Kp, and not Ku, the anisotropy of φ
        relax_dw=DWRelax.NO_RELAX,
    )
    # Its γ is built in. Scaling time gives it the device's, and the drift in that time is scaled back.
    clock = DEVICE.gamma * constants.mu_0 / gyromagnetic_ratio
    layer.set_current_function(lambda t: current(t / clock) / clock)
    equations = MultilayerWallDynamics([layer])

    def rates(state: np.ndarray, t: float) -> list[float]:
        values = state.tolist()
        layer.hz = field(t / clock, values[0])
        return equations.multilayer_dw_llg(t, values)

    scales = np.array([wall.width, 1.0, wall.width])
    states = odeint(rates, (*START, wall.width), times * clock, rtol=1e-13, atol=tolerance * scales)
    return states.T[:2]


def steady_velocity(wall: WallParameters, field: float, current: float) -> float:
    """cmtj's, in m/s, in an endless strip."""
    times = np.linspace(0, 500e-9, 101)
    x, _ = by_cmtj(wall, lambda t, x: field, lambda t: current, times, TIGHT_TOLERANCE)
    return float((x[-1] - x[-2]) / (times[-1] - times[-2]))


def closed_form_error(wall: WallParameters) -> float:
    """The larger relative one in v = γ μ0 Δ H / α and in v = ξ u / α, which hold below Walker breakdown."""
    field, current = 50.0, 1e10
    spin_current = DEVICE.spin_polarization * constants.value("Bohr magneton") * current / constants.e
    drift = -spin_current / DEVICE.saturation_magnetization / (1 + DEVICE.nonadiabaticity**2)
    by_field = DEVICE.gamma * constants.mu_0 * wall.width * field / DEVICE.damping
    by_current = DEVICE.nonadiabaticity * drift / DEVICE.damping
    found = np.array([steady_velocity(wall, field, 0.0), steady_velocity(wall, 0.0, current)])
    return float(np.abs(found / [by_field, by_current] - 1).max())


def cmtj_under_the_drive(wall: WallParameters, tolerance: float) -> np.ndarray:
    applied = TRACK.field[:, 2] / constants.mu_0

    def field(t: float, x: float) -> float:
        return np.interp(t, TRACK.t, applied) + np.interp(x, wall.positions, wall.restoring_field)

    def current(t: float) -> float:
        return np.interp(t, TRACK.t, TRACK.further["Jx"])

    return by_cmtj(wall, field, current, TRACK.t, tolerance)


def tolerance_for(name: str, solve: Callable[[float], np.ndarray]) -> float:
    exact, _ = solve(TIGHT_TOLERANCE)

    def error_at(tolerance: float) -> float:
        x, _ = solve(tolerance)
        return float(np.abs(x - exact).max())

    return loosest_tolerance(name, error_at, TOLERANCES, LIMIT)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def against_oommf(name: str, path: np.ndarray) -> dict[str, float]:
    x, angle = path
    x_error = (x - TRACK.x) / NANOMETRE
    angle_error = np.angle(np.exp(1j * (angle - TRACK.further["angle"])))
    return {
        f"{name}, RMS error in nm": rms(x_error),
        f"{name}, RMS error in rad": rms(angle_error),
        f"{name}, RMS error of the first 10 ns in nm": rms(x_error[EARLY]),
    }


def sensitivity(wall: WallParameters) -> dict[str, float]:
    """The range of cmtj's error if any one parameter is off by a tenth."""
    errors = []
    for name, factor in itertools.product(("width", "anisotropy", "restoring_field"), (0.9, 1.1)):
        changed = wall._replace(**{name: factor * getattr(wall, name)})
        x, _ = cmtj_under_the_drive(changed, TIGHT_TOLERANCE)
        errors.append(rms(x - TRACK.x) / NANOMETRE)
    return {
        "cmtj with one parameter off by 10 %, least RMS error in nm": min(errors),
        "cmtj with one parameter off by 10 %, largest RMS error in nm": max(errors),
    }


def wall_models() -> dict[str, float]:
    """Both start from OOMMF's first row, follow its drive for 30 ns, and are integrated within the same limit."""
    wall = wall_parameters(DEVICE)
    check = closed_form_error(wall)
    require_accuracy("cmtj against the closed forms", check, 1e-3)
    derive_seconds, model = timed(lambda: dd.derive(DEVICE, progress=False, **OPTIONS))
    drive = TRACK.drive

    def ours(tolerance: float) -> np.ndarray:
        path = dd.predict(model, drive, TRACK.t, start=START, tolerance=tolerance)
        return np.array([path.x, path.coordinates["angle"]])

    solves = {"ours": ours, "cmtj": functools.partial(cmtj_under_the_drive, wall)}
    tolerances = {name: tolerance_for(name, solve) for name, solve in solves.items()}
    work = {name: functools.partial(solve, tolerances[name]) for name, solve in solves.items()}
    seconds = best_times(work, turns=20)
    endless = wall._replace(restoring_field=np.zeros_like(wall.restoring_field))
    return {
        "ours, s for the run": seconds["ours"],
        "ours, tolerance": tolerances["ours"],
        "ours, s to derive, with compilation": derive_seconds,
        "cmtj, s for the run": seconds["cmtj"],
        "cmtj, tolerance": tolerances["cmtj"],
        "cmtj, its time over ours": seconds["cmtj"] / seconds["ours"],
        **against_oommf("ours", work["ours"]()),
        **against_oommf("cmtj", work["cmtj"]()),
        **against_oommf("cmtj with no restoring force", cmtj_under_the_drive(endless, TIGHT_TOLERANCE)),
        **sensitivity(wall),
        "OOMMF, standard deviation of x in nm": float(np.std(TRACK.x)) / NANOMETRE,
        "cmtj, wall width from theory in nm": wall.width / NANOMETRE,
        "cmtj, wall anisotropy from theory in J/m³": wall.anisotropy,
        "cmtj, relative error against the closed forms": check,
    }
