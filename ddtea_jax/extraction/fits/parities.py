"""How each sampled term changes under the mirror images of a texture, so that one model describes them all."""

from collections.abc import Iterator

import numpy as np

from ...bases.basis import Term
from ...drives.effective_fields import parity
from ..projection.integrals import Projector

_ROUNDING = 1e-4  # of a parity, which is found in float32
# The quantity that a sampled one adds to in the equation, and the parameter that multiplies it there.
_IN_THE_EQUATION = {
    "gyro": Term("matrix"),
    "damping": Term("matrix", ("damping",)),
    "stored": Term("energy"),
}


class Parities:
    """Of each effective field under each of the texture's mirrors: ±1, or in between if it has none."""

    def __init__(self, projector: Projector) -> None:
        self.projector = projector
        self.mirrors = {sign: np.array(mirror) for sign, mirror in projector.texture.mirrors.items()}
        self.of_fields = {
            name: {sign: parity(field, mirror, projector.layout) for sign, mirror in self.mirrors.items()}
            for name, field in projector.fields.items()
        }
        # The damping's field follows the sense of the free motion, which a mirror reverses if its determinant is −1.
        self.of_fields["damping"] = {sign: float(np.prod(mirror)) for sign, mirror in self.mirrors.items()}

    def symmetries(self) -> tuple[str, ...]:
        """The signs whose other value leaves the energy as it is, and each field as it is or reversed."""
        device = self.projector.device
        bias = np.array(device.bias_field)
        axis = np.multiply(device.anisotropy_axis, device.anisotropy)

        def is_symmetry(sign: str, mirror: np.ndarray) -> bool:
            keeps_bias = np.allclose(bias * mirror, bias)
            keeps_anisotropy = np.isclose(abs(axis * mirror @ axis), axis @ axis)
            keeps_dmi = not device.dmi or np.all(mirror == mirror[0])
            has_parities = all(np.isclose(abs(of[sign]), 1, atol=_ROUNDING) for of in self.of_fields.values())
            return bool(keeps_bias and keeps_anisotropy and keeps_dmi and has_parities)

        return tuple(sign for sign, mirror in self.mirrors.items() if is_symmetry(sign, mirror))

    def _in_the_equation(self, term: Term) -> Term:
        """With the model's inputs and parameters in place of the fields' names."""
        if term == Term("energy"):
            return Term("energy", ("stiffness",))
        quantity, factors = _IN_THE_EQUATION.get(term.quantity, Term(term.quantity))
        for name in term.factors:
            factors += (name,) if name == "damping" else self.projector.fields[name].factors
        return Term(quantity, factors)

    def _of_components(self, term: Term, sign: str, count: int) -> np.ndarray:
        mirror = self.mirrors[sign]
        of_the_quantity = {
            "gyro": np.prod(mirror),
            "magnetization": mirror,
            "alignment": np.prod(mirror) * np.copysign(1, self.of_fields["torque"][sign]),
        }.get(term.quantity, 1)
        of_the_fields = np.prod([np.copysign(1, self.of_fields[name][sign]) for name in term.factors])
        return np.ones(count) * of_the_quantity * of_the_fields

    def split(self, term: Term, table: np.ndarray) -> Iterator[tuple[Term, np.ndarray]]:
        """The term as the model stores it: a part for each set of signs that some of its components are odd in."""
        quantity, factors = self._in_the_equation(term)
        count = table.shape[-1]
        parities = np.reshape([self._of_components(term, sign, count) for sign in self.mirrors], (-1, count)).T
        for pattern in np.unique(parities, axis=0):
            odd = [sign for sign, value in zip(self.mirrors, pattern, strict=True) if value < 0]
            has_the_pattern = (parities == pattern).all(axis=1)
            yield Term(quantity, tuple(sorted([*factors, *odd]))), table * has_the_pattern
