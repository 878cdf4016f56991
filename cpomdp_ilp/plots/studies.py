"""Plots of comparisons and frontiers."""

from itertools import cycle
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.files import PathLike
from cpomdp_ilp._util.identity import stable_text
from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.model.team import members_of
from cpomdp_ilp.plots.figures import literal, new_figure, saved
from cpomdp_ilp.policy.mixture import Mixture
from cpomdp_ilp.studies.comparison import Comparison
from cpomdp_ilp.studies.frontier import Frontier

_SIZE = 7.0, 4.2


def plot_progress(
    comparison: Comparison, path: PathLike | None = None, instance: str | None = None
) -> Any:
    """Each method's incumbent (solid) and bound (dashed) over time, on one instance.

    Args:
        comparison: From `compare`.
        path: Where to save it, as .png, .svg or .pdf.
        instance: Its name. None is the first.

    Returns:
        A matplotlib figure.

    Raises:
        CpomdpError: If matplotlib is missing, or the file cannot be written.
    """
    groups = _groups(comparison)
    name = next(iter(groups)) if instance is None else stable_text(instance)
    if name not in groups:
        raise CpomdpError(unknown("instance", name, groups))
    figure, axes = new_figure(*_SIZE)
    rows = [row for row in groups[name] if row.trace]
    for i, row in enumerate(rows):
        seconds, value, bound = np.array(
            [*row.trace, (row.total_time, row.value, row.bound)], float
        ).T
        looks = {"where": "post", "color": f"C{i}"}
        axes.step(seconds, value, marker="o", markevery=[-1], label=literal(row.method), **looks)
        axes.step(seconds, bound, linestyle="--", linewidth=1, **looks)
    # The first plans and bounds are far off, and would flatten the part that matters.
    ends = [x for row in rows for x in (row.value, row.bound) if x is not None]
    if ends:
        margin = max(max(ends) - min(ends), 0.1 * max(map(abs, ends))) or 1.0
        axes.set_ylim(min(ends) - margin, max(ends) + margin)
    axes.set(
        xscale="log",
        xlabel="seconds",
        ylabel="value (solid) and bound (dashed)",
        title=literal(name),
    )
    return _finished(figure, axes, path)


def plot_profile(comparison: Comparison, path: PathLike | None = None) -> Any:
    """A performance profile: the share of instances finished within a factor of the best time.

    A method has finished when it proves its answer or, for the FPTAS, hits no limit.

    Args:
        comparison: From `compare`.
        path: Where to save it, as .png, .svg or .pdf.

    Returns:
        A matplotlib figure.

    Raises:
        CpomdpError: If matplotlib is missing, or the file cannot be written.
    """
    groups = _groups(comparison)
    ratios: dict[str, list[float]] = {row.method: [] for row in comparison}
    for rows in groups.values():
        times = {
            row.method: row.total_time
            for row in rows
            if row.total_time
            and (
                row.status in ("optimal", "infeasible")
                or (row.backend == "fptas" and not row.limit)
            )
        }
        for method, seconds in times.items():
            ratios[method].append(seconds / min(times.values()))
    widest = 1.5 * max((ratio for found in ratios.values() for ratio in found), default=1.0)
    figure, axes = new_figure(*_SIZE)
    backend_of = {row.method: row.backend for row in comparison}
    backends = list(dict.fromkeys(backend_of.values()))
    styles = {backend: cycle(["-", "--", ":", "-."]) for backend in backends}
    for method, found in ratios.items():
        backend = backend_of[method]
        looks = {"color": f"C{backends.index(backend)}", "linestyle": next(styles[backend])}
        shares = np.append(np.arange(len(found) + 1), len(found)) / len(groups)
        axes.step([1, *sorted(found), widest], shares, where="post", label=literal(method), **looks)
    axes.set(xscale="log", xlim=(0.95, widest), ylim=(-0.02, 1.03))
    axes.set(
        xlabel="time, as a multiple of the fastest method's", ylabel="share of instances finished"
    )
    return _finished(figure, axes, path)


def plot_frontier(frontier: Frontier, path: PathLike | None = None) -> Any:
    """The steps of the deterministic plans, against the curve of the best randomised policy.

    Args:
        frontier: From `frontier`.
        path: Where to save it, as .png, .svg or .pdf.

    Returns:
        A matplotlib figure.

    Raises:
        CpomdpError: If matplotlib is missing, or the file cannot be written.
    """
    checks.instance("frontier", frontier, Frontier)
    figure, axes = new_figure(*_SIZE)
    sign = -1 if members_of(frontier.problem)[0].model.minimize else 1
    curve = [(point.budget, point.randomised) for point in frontier if point.randomised is not None]
    plans = sorted((p.usage[frontier.constraint], p.value) for p in frontier if p.usage)
    if any(isinstance(plan, Mixture) for p in frontier for plan in _listed(p.policy)):
        curve, plans = [(p.budget, p.value) for p in frontier if p.value is not None], []
    if curve:
        axes.plot(*zip(*curve, strict=True), color="C1", label="best randomised policy")
    if plans:
        used, value = np.array([*plans, (frontier[-1].budget, plans[-1][1])], float).T
        best = sign * np.maximum.accumulate(sign * value)
        axes.step(used, best, where="post", color="C0", label="deterministic plans")
        axes.plot(used[:-1], value[:-1], "o", color="C0", markersize=4)
    if plans and curve:
        budgets, randomised = np.array(curve).T
        x = np.linspace(max(used[0], budgets[0]), used[-1], 1000)
        reached = best[np.searchsorted(used, x, "right") - 1]
        shade = {
            "color": "C1",
            "alpha": 0.15,
            "linewidth": 0,
            "label": "price of determinism, at most",
        }
        axes.fill_between(x, reached, np.interp(x, budgets, randomised), **shade)
    name = frontier.problem.constraint_names[frontier.constraint]
    axes.set(
        xlabel=f"bound on {literal(name)}",
        ylabel="expected cost" if sign < 0 else "expected reward",
    )
    return _finished(figure, axes, path)


def _listed(policy: Any) -> tuple[Any, ...]:
    return policy if isinstance(policy, tuple) else (policy,)


def _groups(comparison: Comparison) -> dict[str, Any]:
    checks.instance("comparison", comparison, Comparison)
    if len(comparison) == 0:
        raise CpomdpError("the comparison has no rows to plot; run it again")
    return comparison.by_instance()


def _finished(figure: Any, axes: Any, path: PathLike | None) -> Any:
    axes.grid(alpha=0.25)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=9)
    return saved(figure, path)
