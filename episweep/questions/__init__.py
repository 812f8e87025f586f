"""The questions that a finished store answers."""
