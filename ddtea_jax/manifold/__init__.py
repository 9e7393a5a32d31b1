"""The magnetisation as a differentiable function of the core's position."""
