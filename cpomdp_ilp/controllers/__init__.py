"""Finite-state controllers of a limited size: local search, and enumeration for tiny ones."""
