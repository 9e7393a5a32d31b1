"""The whole method on the paper's disc, from micromagnetics to a validated model."""

import time
from pathlib import Path
from typing import Annotated

import typer

import ddtea_jax as dd

from ..support.errors import DDTEAError
from .shared import Overwrite

_VALIDATION_TIME = 200e-9


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the runs, the model and the figures.")
    ] = Path("demo"),
    overwrite: Overwrite = False,
) -> None:
    """Simulate a training sweep, extract a model, and test it on a second simulation. Takes a few minutes.

    Example: ddtea demo -o demo
    """
    from ..studies.validation import validate_with_conventional

    if not overwrite and any((output / name).exists() for name in ("sweep.h5", "validation.h5", "model.json")):
        raise DDTEAError(f"{output} already holds runs or a model. Choose another folder, or pass --overwrite.")
    device, begun = dd.Device.permalloy_disc(), time.monotonic()

    def say(text: str) -> None:
        print(f"[{time.monotonic() - begun:3.0f} s] {text}", flush=True)

    say("Simulating a training sweep of a Permalloy disc, R = 100 nm and h = 10 nm")
    sweep = dd.simulate(device, path=output / "sweep.h5", overwrite=True)
    say(f"{sweep}")
    say("Extracting the Thiele coefficients")
    model = dd.extract(sweep)
    dd.save_model(model, output / "model.json", overwrite=True)
    say(f"{model}")
    say("Simulating a sine, a triangle and steps at the opposite polarity")
    drive = dd.composite_drive(7.3e10, 0.9e10, _VALIDATION_TIME)
    reference = dd.simulate(
        device,
        drive,
        duration=_VALIDATION_TIME,
        polarity=-1,
        s0=0.3,
        snapshot_spacing=None,
        path=output / "validation.h5",
        overwrite=True,
    )
    say("Predicting that run with both models, and drawing")
    results = validate_with_conventional(model, reference)
    figures = {
        "coefficients": dd.plot.coefficients(model),
        "validation": dd.plot.validation(results),
        "vortex": dd.plot.vortex(sweep),
    }
    for name, figure in figures.items():
        for suffix in ("png", "pdf"):
            figure.savefig(output / f"{name}.{suffix}", dpi=300)
    dd.plot.write_report(model, output / "report.html", validations={"the composite drive": results}, overwrite=True)
    say(f"Done. The figures and report.html are in {output}\n")
    for name, result in results.items():
        print(f"  {name + ':':14}{result}")
    print("  The paper reports 9 % in s and 1 % in f for DD-TEA, on its own runs.")
