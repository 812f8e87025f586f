"""Other implementations of the same work, to time episweep against."""
