"""The Thiele equation of a device: its coefficients, its forces and its steady states."""
