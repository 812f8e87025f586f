"""Equally weighted points that can be run again, and their trajectories."""
