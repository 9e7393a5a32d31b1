"""Giving each peer its loosest tolerance, and each contender the same load on the machine."""

import math
from collections.abc import Callable, Mapping, Sequence

from .harness import timed


def loosest_tolerance(
    name: str, error_at: Callable[[float], float], tolerances: Sequence[float], limit: float
) -> float:
    """The loosest of the `tolerances` whose error is within the `limit`."""
    for tolerance in sorted(tolerances, reverse=True):
        if error_at(tolerance) <= limit:
            return tolerance
    raise SystemExit(f"{name}: no tolerance down to {min(tolerances):g} brings the error within {limit:g}")


def require_accuracy(name: str, error: float, limit: float) -> None:
    if not error <= limit:
        raise SystemExit(f"{name}: the error is {error:.2g}, over the limit of {limit:g}")


def best_times(contenders: Mapping[str, Callable[[], object]], turns: int) -> dict[str, float]:
    """The shortest time of each, in s. They take turns, so that a busy machine slows them all."""
    best = dict.fromkeys(contenders, math.inf)
    for _ in range(turns):
        for name, work in contenders.items():
            seconds, _ = timed(work)
            best[name] = min(best[name], seconds)
    return best
