"""The energies in a simulator's table, against those that the configuration gives for its snapshots."""

import re
from collections.abc import Mapping

import numpy as np

from ...devices.device import Device, factors
from ...devices.grid import Grid
from .forcing import ZEEMAN_ENERGY, at_frames
from .stages import Stage, covers

_TOTAL_ENERGY = ("total[ _]energy", "e_?tot(al)?", "energy_total")
_MAX_TABLE_GAP = 1e-9  # s; over a longer one an interpolated energy is worse than a computed one
_MISMATCH = 0.01  # of the exchange and the demagnetising energy
_AGAINST_THE_DMI = 0.05  # of the exchange energy: the DMI's energy above which a texture has the other chirality


def _anisotropy_zero(stage: Stage, device: Device, grid: Grid) -> float:
    """K V where the table counts K (1 − (m·u)²), as OOMMF does for K > 0, and we −K (m·u)²."""
    names = " ".join(stage.table.names if stage.table else ())
    if "Oxs_" not in names or re.search(r"Southampton_UniaxialAnisotropy", names) or device.anisotropy <= 0:
        return 0.0
    return device.anisotropy * grid.cell_volume * float(factors(device, grid, "anisotropy")[grid.mask].sum())


def tabled_energies(stage: Stage, device: Device, grid: Grid) -> dict[str, np.ndarray]:
    """E_total and any E_zeeman at the frames, from our zero, if the table has rows around every one."""
    table = stage.table
    if not table or not (total := table.find(*_TOTAL_ENERGY)):
        return {}
    if np.diff(np.asarray(table.times)).max(initial=0) > _MAX_TABLE_GAP or not covers(table, stage.times):
        return {}
    energies = {"E_total": at_frames(stage, table, total[0]) - _anisotropy_zero(stage, device, grid)}
    zeeman = [at_frames(stage, table, column) for column in table.find(*ZEEMAN_ENERGY)]
    return energies | {"E_zeeman": np.sum(zeeman, axis=0)} if zeeman else energies


def energy_doubt(computed: Mapping[str, np.ndarray], total: np.ndarray | None, device: Device) -> str | None:
    """A sentence, if the table's `total` or the texture's chirality contradicts the configuration."""
    dmi, scale = computed["E_dmi"], computed["E_exchange"] + computed["E_demag"]
    other_sign = f"The simulation seems to have the DMI's other sign, dmi = {-device.dmi:g} (Ubermag's D is −dmi)"
    if total is None:
        is_opposed = np.all(dmi > _AGAINST_THE_DMI * computed["E_exchange"])
        return f"{other_sign}: in every frame m turns against the configuration's." if is_opposed else None
    as_configured, flipped = (np.median(np.abs(total - computed["E_total"] + 2 * k * dmi) / scale) for k in (0, 1))
    if as_configured > max(3 * flipped, _MISMATCH / 10):
        return f"{other_sign}: with it the table's total energy fits, and without it is {as_configured:.1%} off."
    if as_configured > _MISMATCH:
        return (
            f"The table's total energy differs by {as_configured:.0%} from what the configuration gives for the same "
            "snapshots. Check exchange_stiffness, saturation_magnetization, anisotropy, dmi and oersted."
        )
    return None
