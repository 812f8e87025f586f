"""Exact answers over a region's whole cube, one part at a time."""
