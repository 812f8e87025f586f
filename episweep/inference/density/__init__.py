"""A posterior's density, which is all that a sampler sees."""
