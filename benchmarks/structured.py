"""The likelihood, its gradient and the smoother at the sizes that people fit, by plain calls."""
