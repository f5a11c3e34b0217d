"""Checking an approximate fit against an unbiased likelihood, and correcting it."""
