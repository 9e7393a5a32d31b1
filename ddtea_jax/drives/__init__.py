"""Currents and fields as functions of time, which know their jumps and their fastest time scale."""
