"""Long horizons: point-based value iteration, fitted to the budgets by a knapsack problem."""
