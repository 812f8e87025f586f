"""A model as its file writes it: compartments, strata and expressions."""
