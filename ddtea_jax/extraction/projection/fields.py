"""The effective fields that deform a moving state, and which of them a symmetry makes alike.

An image g m of a state responds to the field b as m does to g⁻¹ b(g m). That is often ±b(m), or another of the fields.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...bases.multipoles import FIELDS, field_patterns
from ...devices.layout import Flat, cross, normalized, tangential
from ...drives.effective_fields import as_flat
from ...micromagnetics.symmetries import Operation
from .integrals import Projector

CONSTRAINT = "constraint"  # names the field by which a constrained minimum differs from a state that moves freely
PATTERNS = tuple(f"pattern {k}" for k in range(FIELDS))  # of a neighbour's smooth fields

_ROUNDING = 1e-5  # of a field's largest value


class MovingState(NamedTuple):
    """In free motion. The last two are in tesla."""

    m: Flat
    m_dot_over_gamma: Flat
    internal: Flat  # the energy's field

    def under(self, operation: Operation) -> "MovingState":
        m, m_dot_over_gamma, internal = map(operation.on_field, self)
        return MovingState(m, operation.sense * m_dot_over_gamma, internal)


class Cause(NamedTuple):
    """The field of this name, on the image under the operation of this number."""

    name: str
    operation: int


class DeformingFields:
    """Those of a projector's inputs, "damping", `CONSTRAINT` and the `PATTERNS`, in tesla and on the host."""

    def __init__(self, projector: Projector, operations: Sequence[Operation]) -> None:
        self.projector = projector
        self.operations = operations
        x, y = projector.layout.positions
        patterns = field_patterns(x + 1j * y)
        patterns = np.stack([patterns.real, patterns.imag, 0 * patterns.real], axis=1, dtype=np.float32)
        self.patterns = patterns * projector.layout.inside

    def on(self, state: MovingState, name: str) -> Flat:
        m, m_dot_over_gamma, internal = state
        if name == "damping":  # Gilbert's is the field −α ṁ/γ
            return -self.projector.device.damping * m_dot_over_gamma
        if name == CONSTRAINT:  # in free motion h − m × ṁ/γ exerts no torque; the constraints balance what is left
            return tangential(m, np.stack(cross(m, m_dot_over_gamma)) - internal)
        if name in PATTERNS:
            return self.patterns[PATTERNS.index(name)]
        return as_flat(self.projector.fields[name].field(m), self.projector.layout)

    def pulled_back(self, state: MovingState, cause: Cause) -> Flat:
        """g⁻¹ b(g m)."""
        if not cause.operation:
            return self.on(state, cause.name)
        operation = self.operations[cause.operation]
        return operation.inverse_on_field(self.on(state.under(operation), cause.name))

    def equivalents(self, names: Iterable[str]) -> dict[Cause, tuple[int, Cause]]:
        """For each cause, a sign and the first cause that acts alike. A random state tells."""
        inside = self.projector.layout.inside
        m, *others = inside * np.random.default_rng(0).standard_normal((3, 3, *inside.shape[1:]), np.float32)
        state = MovingState(normalized(m), *others)
        distinct: dict[Cause, Flat] = {}
        found = {}
        for cause in (Cause(name, number) for number in range(len(self.operations)) for name in names):
            field = self.pulled_back(state, cause)
            rounding = _ROUNDING * np.abs(field).max()
            signed = ((sign, other, sign * known) for other, known in distinct.items() for sign in (1, -1))
            alike = ((sign, other) for sign, other, known in signed if np.abs(field - known).max() <= rounding)
            found[cause] = next(alike, (1, cause))
            if found[cause] == (1, cause):
                distinct[cause] = field
        return found
