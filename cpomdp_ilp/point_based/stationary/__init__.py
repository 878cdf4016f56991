"""The point-based method with no horizon: one α-vector set and one upper bound for all steps."""
