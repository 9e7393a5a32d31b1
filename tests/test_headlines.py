"""The README's headline figures, each within 1.5 times its value, from models that are derived here."""

import re

import numpy as np
import pytest

import ddtea_jax as dd

from .conftest import ROOT
from .references import oommf_track

ROWS = {
    "junction": "A vortex junction",
    "skyrmion": "A gyrating skyrmion",
    "wall": "A wall through Walker breakdown",
    "problem5": "µMAG standard problem 5",
}
UNITS = {"%": 0.01, "nm": 1e-9, "rad": 1.0}


def stated():
    """Each row of the README's table of figures, with its numbers in SI units."""
    table = (ROOT / "README.md").read_text().partition("## Headline figures")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (.*?) \| (.*\d.*) \|$", table, re.MULTILINE)
    return {row: [float(x) * UNITS[unit] for x, unit in re.findall(r"([\d.]+) (%|nm|rad)", text)] for row, text in rows}


def test_every_row_is_held():
    assert [row[: len(start)] for row, start in zip(stated(), ROWS.values(), strict=True)] == list(ROWS.values())


@pytest.mark.wide
@pytest.mark.parametrize("name", ROWS)
def test_a_headline_figure(name, derived):
    result = dd.validate(derived(name), oommf_track(name), skip=0 if name == "wall" else 5e-9)
    measured = {
        "wall": lambda: [result.errors["x"], result.errors["angle"]],
        "problem5": lambda: [max(result.errors["x"], result.errors["y"])],
    }.get(name, lambda: [result.error_s, result.error_f])()
    (figures,) = (numbers for row, numbers in stated().items() if row.startswith(ROWS[name]))
    print(name, measured, derived(name).evidence.checks)
    assert result.status == dd.Status.OK and len(figures) == len(measured)
    assert np.less(measured, 1.5 * np.array(figures)).all()
