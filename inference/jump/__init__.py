"""Reversible jump."""
