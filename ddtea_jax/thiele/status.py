"""How a prediction ended."""

import enum

import numpy as np
from jaxtyping import ArrayLike

from ..support.errors import is_traced, warn


class Status(enum.IntEnum):
    """Results hold these as integer arrays, which compare equal to the members."""

    OK = 0
    LEFT_RANGE = 1
    TOO_MANY_STEPS = 2
    NOT_FINITE = 3
    STOPPED = 4
    NOT_CONVERGED = 5
    EXPELLED = 6

    @property
    def message(self) -> str:
        return (
            "ok",
            "the texture left the model's valid range (expulsion, reversal or collapse), so the values there are not "
            "valid. Lower the drive",
            "the solver ran out of steps, and later values are NaN. Raise max_steps or tolerance, or shorten the step",
            "the equation gave NaN, and so do all later values. Check the drive's function and the model's parameters",
            "a core of the network left its valid range, so the others' later values are NaN. Lower its drive",
            "no stable steady state was found, so its values are NaN. Use `predict` at that current",
            "the core was expelled from the dot, and stays where it was last. Lower the drive",
        )[self]


def summarize(status: ArrayLike) -> str:
    if is_traced(status):
        return "traced"
    values, counts = np.unique(np.asarray(status), return_counts=True)
    if np.ndim(status) == 0:
        return Status(values[0]).name
    return ", ".join(f"{count} {Status(value).name}" for value, count in zip(values, counts, strict=True))


def warn_unless_ok(status: ArrayLike, when: ArrayLike | None = None) -> None:
    """Under `jit`, `vmap` and `grad` nothing can be said, and the status alone tells."""
    if is_traced((status, when)) or not (failed := np.asarray(status) != Status.OK).any():
        return
    share = f"In {failed.sum()} of {failed.size} cases, " if failed.ndim else ""
    time = "" if when is None else f"{'first ' if failed.ndim else ''}at t = {np.asarray(when)[failed].min():.4g} s "
    text = f"{share}{time}{Status(np.asarray(status).max()).message}."
    warn(text[0].upper() + text[1:])
