"""Redo every result of the paper: the runs, the models, the figures, and the numbers in docs/paper.md.

    python scripts/reproduce_paper.py [--runs runs] [--figures figures] [--cells 50 100 200 400] [--backend mumaxplus]

It takes about an hour and a half on one core, and 2 GB of disk. What exists is skipped, and a run that was cut short
goes on.
"""

import argparse
import dataclasses
import json
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
from paper import results
from paper.convergence import CURRENTS, steady_orbit
from paper.runs import ensure_model, ensure_run

import ddtea_jax as dd

SHIPPED = Path(__file__).parent.parent / "ddtea_jax" / "models" / "paper.json"


def convergence(folder: Path, sides: list[int], backend: str) -> list[dict[str, Any]]:
    coarse = ensure_model(folder, "oersted_50", ["oersted_sweep_minus", "oersted_sweep_plus"], backend)
    fine = ensure_model(folder, "sweep_100", ["sweep_100"], backend)
    return [
        steady_orbit(
            folder, coarse if side <= 50 else fine, side, current, oersted, backend, 100e-9 if side <= 50 else 40e-9
        )
        for side in sides
        for current in CURRENTS
        for oersted in (True, False)
    ]


def main(arguments: argparse.Namespace) -> None:
    folder = arguments.runs
    backend = arguments.backend
    figures = arguments.figures
    model = ensure_model(folder, "sweep_100", ["sweep_100"], backend)
    if arguments.ship:
        provenance = model.evidence.provenance | {"command": "python scripts/reproduce_paper.py --ship"}
        dd.save_model(
            dataclasses.replace(model, evidence=dataclasses.replace(model.evidence, provenance=provenance)), SHIPPED
        )
    with warnings.catch_warnings(action="ignore", category=dd.DDTEAWarning):  # its checks are reported below
        literal = ensure_model(folder, "sweep_100_paper_method", ["sweep_100"], backend, method="paper", strict=False)
    models = {"DD-TEA": model, "conventional": dd.conventional_model(model), "paper's method": literal}
    reference = ensure_run(folder, "validation_100", backend)
    validations = {name: dd.validate(one, reference) for name, one in models.items()}

    summary = {
        "coefficients": {name: results.coefficient_figures(models[name]) for name in ("DD-TEA", "paper's method")},
        "validation": {name: str(result) for name, result in validations.items()},
        "ramp against sweep": results.ramp_against_sweep(folder, backend),
        "interpolators": results.interpolator_search(folder, backend),
        "convergence": convergence(folder, arguments.cells, backend),
    }
    figures.mkdir(parents=True, exist_ok=True)
    compared = {name: validations[name] for name in ("DD-TEA", "conventional")}
    dd.plot.coefficients(model, ["G", "D"]).savefig(figures / "figure_2.png")
    dd.plot.validation(compared).savefig(figures / "figure_3.png")
    dd.plot.coefficients(model, ["energy", "kappa_oe", "kappa_st"]).savefig(figures / "figure_S1.png")
    dd.plot.write_report(
        model, figures / "report.html", validations={"the composite drive": compared}, title="The paper's disc"
    )
    (figures / "results.json").write_text(text := json.dumps(summary, indent=2))
    print(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="the folder for simulations and models")
    parser.add_argument("--figures", type=Path, default=Path("figures"), help="the folder for figures and results.json")
    parser.add_argument("--cells", type=int, nargs="+", default=[50, 100], help="the meshes of the convergence study")
    parser.add_argument("--backend", choices=("jax", "mumaxplus"), default="jax")
    parser.add_argument("--ship", action="store_true", help="also replace the model that ships with the package")
    jax.config.update("jax_enable_x64", True)
    try:
        main(parser.parse_args())
    except dd.DDTEAError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
