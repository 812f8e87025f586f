"""Posteriors, profile intervals and comparisons of models, as tables."""
