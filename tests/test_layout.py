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


def lines(pattern, paths):
    return [line.strip() for path in paths for line in path.read_text().splitlines() if re.search(pattern, line)]


def sources(*but):
    """The package's files, but for those whose paths start with one of these."""
    return [path for path in PACKAGE.rglob("*.py") if not path.relative_to(PACKAGE).as_posix().startswith(but)]


def test_only_the_bases_know_of_the_bases_and_the_dynamics_of_no_signs():
    others = sources("compat/", "bases/", "thiele/model.py", "io/native/modelfile.py")
    assert lines(r"\w\.maps\b(?! import)|isinstance\(.*(Polar|Spline|Maps)", others) == []
    arguments_and_results = ("predict.py", "sampled.py", "trajectory.py", "result.py")
    for path in (PACKAGE / "dynamics").glob("*.py"):
        code = re.sub(r'(?s)""".*?"""', "", path.read_text())
        assert path.name in arguments_and_results or not re.search("polarity|chirality", code), path


def test_few_types_are_unchecked_and_few_places_ask_whether_a_texture_gyrates():
    """To mypy a `PyTree` is `Any`, and so is whatever a module defines as either."""
    text = "\n".join(path.read_text() for path in sources("compat/"))
    aliases = re.findall(r"^(\w+)(?:: TypeAlias)? = (?:Any|PyTree)\b", text, re.MULTILINE)
    names = [node.id for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Name)]
    assert 0 < sum(name in ("Any", "PyTree", *aliases) for name in names) < 100
    assert 0 < len(lines(r"\.gyrates\b", sources("compat/"))) <= 8
