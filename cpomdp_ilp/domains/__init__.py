"""Ready-made problems."""

from cpomdp_ilp.domains.grid import grid
from cpomdp_ilp.domains.knapsack import knapsack
from cpomdp_ilp.domains.random import random
from cpomdp_ilp.domains.tiger import tiger

__all__ = ["grid", "knapsack", "random", "tiger"]
