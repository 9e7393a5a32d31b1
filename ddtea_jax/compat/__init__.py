"""Released names as views of the core: the paper's coefficients of a model, and its `maps`."""
