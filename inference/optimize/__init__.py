"""Optimisers, and the Gaussian approximation at an optimum."""
