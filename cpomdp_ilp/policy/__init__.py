"""Policies: their graphs, mixtures, exact evaluation, worst histories and display."""
