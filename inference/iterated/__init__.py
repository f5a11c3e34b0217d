"""Maximum likelihood from simulation alone."""
