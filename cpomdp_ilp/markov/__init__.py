"""Markov chains and MDPs as sparse arrays: expected totals, reachability and end components."""
