"""Regions, populations, and reading observed series."""
