"""The longer work of each command, and its report."""
