"""The prefix tree: the first steps of a policy, where it is fitted to the budgets."""
