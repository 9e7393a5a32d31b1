"""A model as a force balance, and its steady states."""
