"""Figures and the HTML report. Each figure is a matplotlib `Figure`; no global setting or state is touched."""

from .figures import checks, coefficients, network, operating_curves, trajectory, validation, vortex
from .junctions import diode, emission, field_map
from .report import write_report

__all__ = [
    "checks",
    "coefficients",
    "diode",
    "emission",
    "field_map",
    "network",
    "operating_curves",
    "trajectory",
    "validation",
    "vortex",
    "write_report",
]
