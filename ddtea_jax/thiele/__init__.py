"""The Thiele model and its dynamics."""
