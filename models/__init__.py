"""The model families. Each is written with the public classes alone."""
