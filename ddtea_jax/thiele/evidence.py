"""What a model was made from."""

import dataclasses

import numpy as np

from ..support.provenance import Provenance


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """What a model was made from, and how well it fits that. It takes no part in predictions.

    Attributes:
        samples: the core's position and each integral, at every snapshot.
        r_squared: of each fit.
        checks: `frequency_error` and `power_error`, the RMS misfits to the training run's motion, and
            `coverage_gap`, the largest distance to a snapshot in exchange lengths.
        balance: those two misfits against s.
        provenance: the runs and the method.
    """

    samples: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    r_squared: dict[str, float] = dataclasses.field(default_factory=dict)
    checks: dict[str, float] = dataclasses.field(default_factory=dict)
    balance: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    provenance: Provenance = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        checks = [f"{name} = {value:.2g}" for name, value in self.checks.items()]
        count = len(self.samples.get("s", ()))
        return f"Evidence({', '.join([f'{count} samples', *checks])})"
