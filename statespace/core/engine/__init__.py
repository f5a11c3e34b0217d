"""The protocols that engines follow, and the target that they fit."""
