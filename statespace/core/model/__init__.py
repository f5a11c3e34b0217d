"""What a model is: the base classes, priors, and the structure that tracing finds."""
