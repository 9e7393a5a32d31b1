"""Whether a run can give a model, and whether a model moves as the micromagnetics does."""
