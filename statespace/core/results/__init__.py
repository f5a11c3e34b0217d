"""Fits, states and predictions, with their tables and plots."""
