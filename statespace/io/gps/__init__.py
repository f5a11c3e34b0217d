"""GPS logs in, and paths out."""
