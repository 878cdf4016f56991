"""Coercing users' data: names, labelled tables, selections of states, and functions."""
