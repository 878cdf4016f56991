"""The kinds of constraint, one in each file, and the monitors that they become."""
