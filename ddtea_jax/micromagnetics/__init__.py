"""Micromagnetic simulation: one recorder over two back ends."""
