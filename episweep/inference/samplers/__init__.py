"""Drawing from a posterior, and judging whether that has converged."""
