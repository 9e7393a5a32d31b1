"""Constants, errors, progress and batching. There is no physics here."""
