"""Pictures. Each function returns a matplotlib figure, and saves it if it is given a path."""

from cpomdp_ilp.plots.policy import draw_policy, policy_to_dot
from cpomdp_ilp.plots.studies import (
    plot_frontier,
    plot_profile,
    plot_progress,
    plot_sizes,
    plot_timeline,
)

__all__ = [
    "draw_policy",
    "plot_frontier",
    "plot_profile",
    "plot_progress",
    "plot_sizes",
    "plot_timeline",
    "policy_to_dot",
]
