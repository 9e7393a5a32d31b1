"""The package's one error and one warning, and the argument checks that raise them."""

import difflib
import inspect
import traceback
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    from jaxtyping import ArrayLike

Condition = Callable[["np.ndarray"], "np.ndarray | np.bool_ | bool"]  # on the elements of an array

_MADE_BY = {
    "Device": "Device(...) or load_config(path).device",
    "Run": "simulate, import_run or load_run",
    "Track": "load_track",
    "Model": "extract or load_model",
    "Family": "derive_family or load_family",
    "Trajectory": "predict",
    "Texture": "Vortex(), Skyrmion(), BreathingSkyrmion(), Wall() or a subclass",
}


class DDTEAError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


class DDTEAWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""


def warn(message: str) -> None:
    """The warning names the user's line, and not one in this package."""
    frames = traceback.walk_stack(inspect.currentframe())
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames)
    level = next((n for n, name in enumerate(packages, 1) if name not in ("ddtea_jax", "equinox")), 1)
    warnings.warn(message, DDTEAWarning, stacklevel=level)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that points from a misspelt word to the nearest choice, or lists them all."""
    choices = list(choices)
    near = difflib.get_close_matches(str(word).lower(), choices, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(choices)}."


def require_choice(name: str, word: str, choices: Iterable[str]) -> None:
    if word not in choices:
        raise DDTEAError(f"Unknown {name} {word!r}. {suggestion(word, choices)}")


def require_kind(name: str, value: object, *kinds: type) -> None:
    if not isinstance(value, kinds):
        expected = " or ".join(f"a {kind.__name__} (from {_MADE_BY[kind.__name__]})" for kind in kinds)
        raise DDTEAError(f"{name} must be {expected}, but got a {type(value).__name__}.")


def is_traced(tree: object) -> bool:
    """Whether any leaf is only a placeholder, as under `jit`, `vmap` or `grad`."""
    import jax  # not at the top: the command line's help must start without JAX

    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def require(name: str, value: object, expected: str, holds: Condition = lambda _: True) -> None:
    """Check that every element of `value` is a finite number for which `holds`. Traced values pass."""
    import numpy as np

    if is_traced(value):
        return
    try:
        array = np.asarray(value)
    except ValueError:  # a ragged list
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise DDTEAError(f"{name} must be {expected}, but got {value!r}.")
    good = np.isfinite(array) & holds(array)
    if not good.all():
        raise DDTEAError(f"{name} must be {expected}, but got {array[~good].flat[0]:g}.")


def require_number(name: str, value: "ArrayLike", unit: str) -> None:
    import numpy as np

    require(name, value, f"a number in {unit}")
    if np.ndim(value):
        raise DDTEAError(f"{name} must be one number, but has shape {np.shape(value)}. Loop over its values.")


def require_sign(name: str, value: object) -> None:
    require(name, value, "+1 or -1", lambda v: abs(v) == 1)


def require_duration(name: str, value: object) -> None:
    require(name, value, "a positive time in seconds, at most 0.1 (100 ns is 100e-9)", lambda v: (v > 0) & (v <= 0.1))


def require_times(name: str, times: "ArrayLike", *, repeats: bool = False) -> None:
    """Check that `times` increases along its last axis: strictly, unless it `repeats` a time to make a jump."""
    import numpy as np

    if np.ndim(times) == 0 or np.shape(times)[-1] == 0:
        raise DDTEAError(f"{name} must be an array of at least one time, but has shape {np.shape(times)}.")
    require(name, times, "in seconds, at most 0.1 (100 ns is 100e-9)", lambda t: abs(t) <= 0.1)
    if not is_traced(times):
        steps = np.diff(np.asarray(times))
        require(f"Each step in {name}", steps, "positive (sort the times)", lambda dt: dt >= 0 if repeats else dt > 0)
