"""Models, data, results and the engine protocol."""
