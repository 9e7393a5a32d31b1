"""What one does with a model: validation, calibration, design and measurement."""
