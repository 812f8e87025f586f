"""Completing the last reports, from how earlier versions were revised."""
