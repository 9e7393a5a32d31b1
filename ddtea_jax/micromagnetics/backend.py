"""What the recorder asks of a micromagnetic solver."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float

SAMPLE_INTERVAL = 10e-12  # s

SolverState = dict[str, np.ndarray]  # all that a solver needs to go on; "m" is the magnetisation


class Frames(NamedTuple):
    m: Float[Array | np.ndarray, "samples 3 nz ny nx"]
    energies: Float[np.ndarray, "samples terms"]  # one for each of `TERMS`, in J


class Backend(Protocol):
    """A solver that holds a state. Time is a count of samples, because no float32 clock lasts a microsecond."""

    def observe(self, sample: int) -> Frames:
        """The present state, which is that at `sample`, as one frame."""

    def advance(self, sample: int, count: int) -> Frames:
        """Go on from `sample`, and return the `count` frames after it."""

    def state(self) -> SolverState: ...
