"""What a user calls: fit, filter, smooth, predict, simulate and online."""
