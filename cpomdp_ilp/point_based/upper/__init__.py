"""The upper bound: belief points, interpolation between them, and trials."""
