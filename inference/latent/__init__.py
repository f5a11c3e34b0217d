"""Engines for models with one latent value a row."""
