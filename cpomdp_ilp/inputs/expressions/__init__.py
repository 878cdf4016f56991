"""Expressions of the PRISM language, which also select states in every kind of model."""
