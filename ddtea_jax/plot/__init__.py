"""Figures and the HTML report. Each figure is a matplotlib `Figure`; no global setting or state is touched."""

from .figures import checks, coefficients, operating_curves, trajectory, validation, vortex
from .junctions import diode, emission
from .report import write_report

__all__ = [
    "checks",
    "coefficients",
    "diode",
    "emission",
    "operating_curves",
    "trajectory",
    "validation",
    "vortex",
    "write_report",
]
