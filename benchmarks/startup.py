"""What a new process waits for, with no compiled code. To compare with another checkout, in turns:

python -m benchmarks.startup FOLDER
"""

import argparse
import os
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .harness import timed

ROOT = Path(__file__).parent.parent
_DERIVE = """
import sys, time
import ddtea_jax as dd
from tests.references import DEVICES

device, options = DEVICES[sys.argv[1]]
start = time.perf_counter()
dd.derive(device, progress=False, **options)
print(time.perf_counter() - start)
"""


def waits(checkout: Path) -> Iterator[tuple[str, float]]:
    """In seconds: of the whole process, but for `derive` of that call. The second drive has one more row."""
    with tempfile.TemporaryDirectory() as folder:
        rows = "t (ns),J (MA/cm2)\n0,-7\n100,-8\n200,-7\n"
        Path(folder, "first.csv").write_text(rows)
        Path(folder, "second.csv").write_text(rows + "250,-6\n")
        Path(folder, "measured.csv").write_text("I (mA),f (MHz)\n-6,370\n-7,392\n-8,415\n-9,440\n")
        example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]

        def python(*arguments: str, cache: str) -> tuple[float, bytes]:
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/{cache}", "PYTHONPATH": str(checkout)}
            return timed(lambda: subprocess.check_output([sys.executable, *arguments], cwd=folder, env=environment))

        def ddtea(command: str) -> float:
            words = command.split()
            return python("-m", "ddtea_jax", *words, cache=words[0])[0]

        yield "--help", ddtea("--help")
        yield "importing JAX and Equinox alone", python("-c", "import equinox", cache="none")[0]
        yield "first predict", ddtea("predict paper -o track.csv --drive first.csv")
        yield "second predict", ddtea("predict paper -o track.csv --drive second.csv")
        yield "the README's example", python("-c", example, cache="example")[0]
        yield "curves", ddtea("curves feb_junction -o curves.csv")
        yield "calibrate", ddtea("calibrate feb_junction measured.csv -o fitted.json")
        for name in ("skyrmion", "wall", "ellipse"):
            yield f"derive, {name}", float(python("-c", _DERIVE, name, cache=name)[1])


def startup() -> dict[str, float]:
    return dict(waits(ROOT))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, metavar="FOLDER")
    other = parser.parse_args().other.resolve()
    if not (other / "ddtea_jax").is_dir():
        parser.error(f"{other} is no checkout of this project")
    pairs: dict[str, list[tuple[float, float]]] = {}
    for _ in range(3):
        for (name, here), (_, there) in zip(waits(ROOT), waits(other), strict=True):
            pairs.setdefault(name, []).append((here, there))
    for name, runs in pairs.items():
        here, there = map(statistics.median, zip(*runs, strict=True))
        print(f"{name}: {here:.3g} s here and {there:.3g} s there, a ratio of {there / here:.3g}")


if __name__ == "__main__":
    main()
