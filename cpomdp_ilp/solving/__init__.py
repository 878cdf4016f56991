"""What runs when: the strategy, its reductions, the scheduler, and the final check."""
