"""Adapters from a sparse integer programme to MIP solvers."""
