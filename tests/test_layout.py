"""The package's shape, as the docs describe it."""

import ast
import graphlib
import os
import re
import runpy
import subprocess
import tomllib
import venv

import pytest

import ddtea_jax as dd

from .conftest import ROOT, SMALL_TOML, approx

PACKAGE = ROOT / "ddtea_jax"


def imported_parts(path):
    """The top-level modules and folders of the package that a file imports."""
    depth = len(path.relative_to(PACKAGE).parts)
    nodes = ast.walk(ast.parse(path.read_text()))
    return {node.module.split(".")[0] for node in nodes if isinstance(node, ast.ImportFrom) and node.level == depth}


def test_each_part_is_in_the_docs_and_imports_only_those_above_it():
    table = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "code.md").read_text(), re.MULTILINE)
    order = re.findall(r"`(\w+)", " ".join(table))
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("_*.py")):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert imported_parts(path) - {"_version"} <= set(order[: order.index(part)]), path


def test_the_docs_list_every_public_name():
    listed = set(re.findall(r"`(?:dd\.)?([\w.]+)", (ROOT / "docs" / "api.md").read_text()))
    assert {*dd.__all__, *(f"plot.{name}" for name in dd.plot.__all__)} - listed == set()


def test_no_files_import_each_other_in_a_circle_and_none_lies_loose():
    def imported(path):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                folder = path.parents[node.level - 1]
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    yield folder.joinpath(*name.split(".")).with_suffix(".py")

    graphlib.TopologicalSorter({path: set(imported(path)) for path in PACKAGE.rglob("*.py")}).prepare()
    assert [path.name for path in PACKAGE.glob("[!_]*.py")] == []


def test_the_reference_page_is_that_of_the_docstrings():
    script = runpy.run_path(str(ROOT / "scripts" / "write_reference.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["reference"]()


@pytest.mark.slow
def test_the_main_job_runs_on_the_lowest_versions(tmp_path):
    """Each bound in pyproject.toml is installed as it stands."""
    bounds = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    venv.create(tmp_path, with_pip=True)
    python = tmp_path / ("Scripts" if os.name == "nt" else "bin") / "python"
    subprocess.run([python, "-m", "pip", "install", ROOT, *(bound.replace(">=", "==") for bound in bounds)], check=True)
    subprocess.run([python, "-m", "ddtea_jax", "demo", "-o", "demo"], check=True, cwd=tmp_path)
    (tmp_path / "dot.toml").write_text(SMALL_TOML)
    subprocess.run([python, "-m", "ddtea_jax", "derive", "dot.toml", "-o", "dot.json"], check=True, cwd=tmp_path)
    assert (tmp_path / "demo" / "validation.png").exists()
    assert dd.load_model(tmp_path / "dot.json").steady_state(0.0).frequency == approx(880e6, rel=2e-3)


def test_only_the_bases_know_of_the_bases_and_the_dynamics_of_no_signs():
    def lines(pattern, paths):
        return [line.strip() for path in paths for line in path.read_text().splitlines() if re.search(pattern, line)]

    choosers = ("thiele/model.py", "thiele/changes.py", "io/native/modelfile.py")  # which hold, store and pick the two
    others = [path for path in PACKAGE.rglob("*.py") if not path.as_posix().endswith(choosers)]
    assert lines(r"\w\.maps\b(?! import)|isinstance\(.*(Polar|Splines|Maps|Disc)\b", others) == []
    released = ("predict.py", "sampled.py", "trajectory.py")
    assert lines("polarity|chirality", [p for p in (PACKAGE / "dynamics").glob("*.py") if p.name not in released]) == []
