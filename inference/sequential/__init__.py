"""Engines that learn states and parameters together, a row at a time."""
