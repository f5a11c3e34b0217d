"""Engines that estimate the evidence."""
