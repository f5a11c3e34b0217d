"""Filters: engines that integrate out the states of a state-space model."""
