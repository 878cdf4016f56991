"""Long horizons: plan graphs from point-based backups, fitted to the budgets by the knapsack."""
