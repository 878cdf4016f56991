"""A problem as one linear system, and what is done to its beliefs (Section 3.1)."""
