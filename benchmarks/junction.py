"""A tunnel junction under the drive of OOMMF's run: against `odeint`, and against mmpp's analytic model."""

import bisect
import importlib.util
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import odeint

import ddtea_jax as dd
from ddtea_jax.devices.device import cone
from ddtea_jax.io.native.netlists import cell_formulas
from ddtea_jax.support.constants import TIME_UNIT
from ddtea_jax.textures.rigid_vortex import RigidVortex
from tests.references import JUNCTION, oommf_track, track_errors

from .harness import best_time, contest

TRACK = oommf_track("junction")
TIMES, CORES = (values[TRACK.t >= 5e-9] for values in (TRACK.t, (TRACK.x + 1j * TRACK.y) / JUNCTION.radius))
_KNOTS, _CURRENTS = TRACK.t.tolist(), TRACK.current.tolist()


def current(t: float) -> float:
    """Linear between the rows, on plain floats."""
    k = min(bisect.bisect(_KNOTS, t), len(_KNOTS) - 1)
    return _CURRENTS[k - 1] + (_CURRENTS[k] - _CURRENTS[k - 1]) * (t - _KNOTS[k - 1]) / (_KNOTS[k] - _KNOTS[k - 1])


def by_odeint(model: dd.Model) -> Callable[[float], np.ndarray]:
    """In polar form, with the formulas of the circuit cell as straight-line Python. It takes the tolerance."""
    formulas, scope = cell_formulas(model, None, None, repeated=0), {"min": min, "max": max}
    wanted = {name: formula for name, formula in formulas.steps.items() if name not in ("ohms", "out")}
    names = {name: name for name in (*formulas.steps, *"xyi")}
    lines = "; ".join(f"{name} = {text.format_map(names)}" for name, text in wanted.items())
    lines = lines.replace(" ? ", " and 1e-300 + ").replace(" : ", " or ")  # C's conditional, as Python's
    exec(f"def velocity(x, y, i): {lines}; return vx, vy", scope)
    velocity, area = scope["velocity"], float(JUNCTION.area)

    def derivative(state: np.ndarray, t: float) -> tuple[float, float]:
        s, phi = state.tolist()
        cos, sin = math.cos(phi), math.sin(phi)
        vx, vy = velocity(s * cos, s * sin, current(t * TIME_UNIT) * area)
        return vx * cos + vy * sin, (vy * cos - vx * sin) / s

    def solve(tolerance: float) -> np.ndarray:
        start = abs(CORES[0]), np.angle(CORES[0])
        s, phi = odeint(derivative, start, TIMES / TIME_UNIT, rtol=1e-13, atol=tolerance).T
        return s * np.exp(1j * phi)

    return solve


def by_mmpp() -> np.ndarray:
    """With the rigid vortex's coefficients in the bias field and the Oersted field, and nothing fitted."""
    from mmpp.analytical import field_resolved_thiele as thiele

    device, rigid, bz = JUNCTION, RigidVortex.of(JUNCTION), float(JUNCTION.bias_field[2])
    material = device.saturation_magnetization, device.damping, device.spin_polarization, device.exchange_stiffness
    unbiased = -rigid.G / (1 - cone(device))  # mmpp's stiffnesses are frequencies times |G| in no field
    model = thiele.FieldResolvedCPPThieleModel(
        thiele.MaterialParams(*map(float, material)),
        thiele.DiskGeometry(float(device.radius), float(device.thickness)),
        rigid.k0 / unbiased,
        polarizer=device.polarizer,
        calibration=thiele.FieldResolvedCalibration(
            G_Bz=-cone(device) / bz,
            d0=rigid.D / rigid.G,
            domega_dJ=-rigid.kappa_oe / unbiased,
            stt_z_efficiency=1 - cone(device) ** 2,
            stt_z_sign=-1,
        ),
    )
    start, field = (CORES[0].real, CORES[0].imag), thiele.field_dc(thiele.ExternalField(Bz_T=bz))
    path = model.simulate((TIMES[0], TIMES[-1]), s0=start, J_func=current, B_func=field)
    return np.interp(TIMES, path.t, path.x + 1j * path.y) / device.radius


def junction() -> dict[str, Any]:
    """The contest's error is the largest in the core's position, in radii, against `odeint` at 1e-12."""
    model, drive = dd.derive(JUNCTION, progress=False).with_junction(resistance=100, tmr=1), TRACK.drive
    peer = by_odeint(model)

    def ours() -> np.ndarray:
        path = dd.predict(model, drive, TIMES, s0=abs(CORES[0]), phi0=np.angle(CORES[0]), step=0.125e-9)
        return np.asarray(path.s) * np.exp(1j * np.asarray(path.phi))

    exact = peer(1e-12)
    result = contest(ours, lambda: peer(1e-6), lambda z: np.abs(z - exact).max(), 1e-3, 10)
    found, figures = {"ours": ours(), "odeint": peer(1e-6)}, {}
    if importlib.util.find_spec("mmpp"):
        found["mmpp"], figures["mmpp's time over ours"] = by_mmpp(), best_time(by_mmpp, 1) / result["ours"]["seconds"]
    for name, z in found.items():
        for quantity, error in zip("sf", track_errors(TIMES, z, CORES), strict=True):
            figures[f"{name} against OOMMF, % in {quantity}"] = 100 * error
    return result | {"figures": figures}
