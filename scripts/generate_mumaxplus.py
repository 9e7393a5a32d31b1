"""Make the paper's training and validation runs with mumax+, on its mesh of 100 x 100 x 2 cells.

    python scripts/generate_mumaxplus.py -o runs/mumaxplus [--protocol sweep]

It needs an NVIDIA GPU; run `ddtea compare-backends` first. Started again after a kill, it goes on where it was.
"""

import argparse
import sys
from pathlib import Path

from paper.runs import PAPER, ensure_run, validation

import ddtea_jax as dd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/mumaxplus"), help="the folder for the runs")
    parser.add_argument(
        "--protocol", choices=("ramp", "sweep"), default="ramp", help="the paper's ramp, or the short sweep"
    )
    parser.add_argument("--training-duration", type=float, help="in seconds; by default until the vortex ends")
    parser.add_argument("--validation-duration", type=float, default=400e-9, help="in seconds")
    arguments = parser.parse_args()
    runs = {
        f"{arguments.protocol}_100": {"drive": arguments.protocol, "duration": arguments.training_duration},
        "validation_100": validation(arguments.validation_duration),
    }
    try:
        for name, settings in runs.items():
            print(ensure_run(arguments.output, name, "mumaxplus", device=PAPER, **settings))
    except dd.DDTEAError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
