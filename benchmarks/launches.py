"""What each loop of a compiled program launches, read from the text of its optimised code."""

import re
from typing import NamedTuple

_LAUNCHES = {"fusion", "copy", "fft", "custom-call", "copy-start", "cholesky", "triangular-solve", "sort"}
_HEADER = re.compile(r"^(ENTRY )?%?([\w.\-]+) .*\{$")
_INSTRUCTION = re.compile(r" = .*? ([a-z\-]+)\(")
_CALLED = re.compile(r"(?:to_apply|calls|true_computation|false_computation)=%?([\w.\-]+)")
_BRANCHES = re.compile(r"branch_computations=\{(.*?)\}")
_TRIP_COUNT = re.compile(r'"known_trip_count":\{"n":"(\d+)')


class Loop(NamedTuple):
    """One loop, or the whole program as a loop of one pass.

    Attributes:
        passes: None if that depends on data. The host then waits for the device after each pass, to ask.
        launches: in one pass, without those of the `inner` loops. `copies` are among them.
        branches: each of which waits for the host too.
    """

    passes: int | None
    launches: int
    copies: int
    branches: int
    inner: list["Loop"]

    @property
    def total(self) -> int:
        """The launches in one pass, where an inner loop of unknown length takes one pass."""
        return self.launches + sum(loop.total * (loop.passes or 1) for loop in self.inner)

    @property
    def busiest(self) -> "Loop":
        """The inner loop that launches the most."""
        return max(self.inner, key=lambda loop: loop.total * (loop.passes or 1))


def loops_of(text: str) -> Loop:
    """From the `as_text()` of a compiled function."""
    computations: dict[str, list[str]] = {}
    for line in text.splitlines():
        if header := _HEADER.match(line):
            lines = computations["ENTRY" if header[1] else header[2]] = []
        elif line.startswith("  "):
            lines.append(line)

    def instructions(name: str) -> list[tuple[str, str]]:
        """Each with its operation. Those of a called computation stand in its place, and so do all of a branch's."""
        found = []
        for line in computations[name]:
            operation = match[1] if (match := _INSTRUCTION.search(line)) else ""
            found.append((operation, line))
            if operation in ("call", "conditional", "async-start"):
                called = _CALLED.findall(line) + re.findall(r"[\w.\-]+", "".join(_BRANCHES.findall(line)))
                found += [one for other in called for one in instructions(other)]
        return found

    def loop(names: list[str], passes: int | None) -> Loop:
        found = [one for name in names for one in instructions(name)]
        operations = [operation for operation, _ in found]
        return Loop(
            passes=passes,
            launches=sum(operation in _LAUNCHES for operation in operations),
            copies=operations.count("copy") + sum("= " in line and "wrapped_copy" in line for _, line in found),
            branches=operations.count("conditional"),
            inner=[inner_loop(line) for operation, line in found if operation == "while"],
        )

    def inner_loop(line: str) -> Loop:
        condition, body = (re.findall(rf"{part}=%?([\w.\-]+)", line)[0] for part in ("condition", "body"))
        if count := _TRIP_COUNT.search(line):  # then the condition is never evaluated
            return loop([body], int(count[1]))
        return loop([body, condition], None)

    return loop(["ENTRY"], 1)
