"""The oscillator: its shape, material, spin torque and mesh."""
