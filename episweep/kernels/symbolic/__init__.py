"""A model and its solver as graphs of expressions."""
