"""The space of a study's parameters: axes, samples, priors, walks and pools."""
