"""The junction in a circuit: its resistance and voltage, and networks of oscillators."""
