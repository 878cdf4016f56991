"""The search's tuning numbers. Work is counted in options swept, about 1e7 a second."""

PRICING_WORK = 0.05  # Pricing a belief entry takes this share of the time of sweeping an option,
LIST_WORK = 0.06  # and merging an entry of a Pareto list takes this share.
HUGE_TREE_WORK = 5  # Deep, sparse beliefs take this many times as long for each entry.

LEAST_PATIENCE = 1e6  # in belief entries
SECONDS_TO_VERIFY = 4e-7  # For each stored option: what checking the plan will take.

# Constraints for every history.
SUBTREE_LIST_WORK = 0.05  # for each pair of points
SHARE_FOR_TIES = 0.4  # of the gap, which lets lists drop plans that are nearly equal
NEW_ROWS = 2  # for each plan that breaks some. Every row slows the search, and many never bind.
