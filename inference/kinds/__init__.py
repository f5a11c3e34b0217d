"""The kinds of model that users subclass. Each owns its likelihood, its simulation and its default engine.

The methods that a user writes, and that engines read, are declared below these in ``core.model``.
"""
