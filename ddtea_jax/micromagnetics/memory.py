"""How much memory a mesh needs. A run's measured peak is 0.7 to 1 times this estimate."""

import math

from ..devices.device import Device
from ..support.memory import require_memory

_TENSOR = 150  # bytes for each offset between two cells, while Newell's tensor is summed in float64
_STEPPING = 1000  # bytes for each cell, for the stages of a step and the padded FFTs
_M = 12  # bytes for each cell, of one magnetisation in float32

Cells = tuple[int, int, int]


def tensor_bytes(cells: Cells) -> int:
    return _TENSOR * math.prod(2 * int(count) + 1 for count in cells)


def solver_bytes(cells: Cells, arrays: int = 0) -> int:
    """With so many further `arrays` of the size of m. The tensor's memory is free again before those are made."""
    return max(tensor_bytes(cells), (_STEPPING + _M * arrays) * math.prod(map(int, cells)))


def require_room(device: Device, arrays: int = 0) -> None:
    """Refuse a mesh that cannot fit, before any work is done on it."""
    require_memory(solver_bytes(device.cells, arrays), f"The mesh of cells = {list(device.cells)}", "Use fewer cells.")
