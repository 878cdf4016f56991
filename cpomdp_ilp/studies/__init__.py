"""Many solves at once: comparisons of solvers, and sweeps of a bound."""
