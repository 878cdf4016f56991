"""Plots of comparisons, frontiers and timelines."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.files import PathLike
from cpomdp_ilp._util.identity import stable_text
from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.model.problem import Problem, within
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.plots.figures import literal, new_figure, saved
from cpomdp_ilp.policy.evaluate import Evaluation, evaluate
from cpomdp_ilp.policy.mixture import Mixture, plans_for
from cpomdp_ilp.studies.comparison import GIVEN, Comparison
from cpomdp_ilp.studies.frontier import Frontier
from cpomdp_ilp.studies.sizes import SizeFrontier
from cpomdp_ilp.studies.timeline import Timeline

_SIZE = 7.0, 4.2
_MOST_CURVES = 9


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
    for row in (row for row in groups[name] if row.backend == GIVEN and row.value is not None):
        axes.axhline(row.value, color="0.3", linestyle=":", label=literal(row.method))
        rows.append(row)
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
    ratios: dict[str, list[float]] = {r.method: [] for r in comparison if r.backend != GIVEN}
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


def plot_frontier(
    frontier: Frontier, path: PathLike | None = None, *, policies: Mapping[str, Any] | None = None
) -> Any:
    """The steps of the deterministic plans, against the curve of the best randomised policy.

    Args:
        frontier: From `frontier`.
        path: Where to save it, as .png, .svg or .pdf.
        policies: Your own policies by name, to be shown as points.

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
            "label": "the most that randomising gains",
        }
        axes.fill_between(x, reached, np.interp(x, budgets, randomised), **shade)
    for name, _, found in _evaluated(frontier.problem, policies):
        others = [*frontier.problem.bounds]
        others[frontier.constraint] = min(found.usage[frontier.constraint], 1e100)
        fits = within(found.usage, others)
        _mark(axes, found.usage[frontier.constraint], found.value, name, fits)
    name = frontier.problem.constraint_names[frontier.constraint]
    axes.set(
        xlabel=f"bound on {literal(name)}",
        ylabel=_value_label(frontier.problem),
    )
    return _finished(figure, axes, path)


def plot_sizes(
    sizes: SizeFrontier, path: PathLike | None = None, *, policies: Mapping[str, Any] | None = None
) -> Any:
    """The best value that was found for each number of nodes, and its dual bound.

    Args:
        sizes: From `size_frontier`.
        path: Where to save it, as .png, .svg or .pdf.
        policies: Your own policies by name, to be shown as points.

    Returns:
        A matplotlib figure.

    Raises:
        CpomdpError: If matplotlib is missing, or the file cannot be written.
    """
    checks.instance("sizes", sizes, SizeFrontier)
    figure, axes = new_figure(*_SIZE)
    nodes, value, bound = (
        np.array([(p.max_nodes, p.value, p.bound) for p in sizes], float).reshape(-1, 3).T
    )
    axes.step(nodes, value, where="post", marker="o", label="best controller found")
    axes.plot(nodes, bound, "--", marker="_", color="C1", label="dual bound")
    for name, size, found in _evaluated(sizes.problem, policies):
        _mark(axes, max(size, 1), found.value, name, found.fits)
    axes.set(xscale="log", xlabel="nodes", ylabel=_value_label(sizes.problem))
    axes.set_xticks(nodes, [f"{size:,.0f}" for size in nodes])
    axes.set_xticks([], minor=True)
    return _finished(figure, axes, path)


def plot_timeline(timeline: Timeline, path: PathLike | None = None) -> Any:
    """How likely each action is at each step, and below that the value and each usage so far.

    Args:
        timeline: From `timeline`.
        path: Where to save it, as .png, .svg or .pdf.

    Returns:
        A matplotlib figure.

    Raises:
        CpomdpError: If matplotlib is missing, or the file cannot be written.
    """
    checks.instance("timeline", timeline, Timeline)
    problem = timeline.problem
    count = min(len(problem.bounds), _MOST_CURVES)
    figure, unused = new_figure(_SIZE[0], 3.8 + 1.3 * count)
    unused.remove()
    first, *others = figure.subplots(2 + count, sharex=True, height_ratios=[2] + [1] * (1 + count))
    names, edges = [*timeline[0].actions], np.arange(len(timeline) + 1)
    chances = np.array([[*row.actions.values()] for row in timeline]).T
    order = np.argsort(-chances.sum(axis=1), kind="stable")[: np.count_nonzero(chances.any(axis=1))]
    shown = [(literal(names[a]), chances[a]) for a in np.sort(order[:_MOST_CURVES])]
    shown += [("other actions", chances[order[_MOST_CURVES:]].sum(axis=0))] * (
        len(order) > _MOST_CURVES
    )
    below, bands = np.zeros(len(timeline)), []
    for _, chance in shown:
        bands.append(first.stairs(below + chance, edges, baseline=below, fill=True))
        below = below + chance
    members = len(members_of(problem))
    first.set(ylabel="probability" if members == 1 else "members", ylim=(0, members))
    if bands:
        first.legend(bands, [name for name, _ in shown], fontsize=9, loc=(1.01, 0))
    totals = np.array([(row.value, *row.usage) for row in timeline]).T
    labels = [_value_label(problem), *problem.constraint_names]
    for k, axes in enumerate(others):
        axes.plot(edges[1:], totals[k], color="0.2")
        if k and problem.bounds[k - 1] <= 10 * totals[k].max():
            axes.axhline(problem.bounds[k - 1], color="C3", linestyle="--", linewidth=1)
        axes.set(ylabel=f"{literal(labels[k])}\nso far", xlim=(0, len(timeline)))
        axes.grid(alpha=0.25)
    others[-1].set(xlabel="step")
    return saved(figure, path)


def _evaluated(problem: Problem | Team, policies: Any) -> list[tuple[str, int, Evaluation]]:
    checks.instance("policies", policies := {} if policies is None else policies, Mapping)
    return [
        (
            stable_text(name),
            max(own.num_nodes for _, mixture in plans_for(problem, plan) for _, own in mixture),
            evaluate(problem, plan),
        )
        for name, plan in policies.items()
    ]


def _mark(axes: Any, x: float, y: float, name: str, fits: bool) -> None:
    axes.plot(x, y, "D" if fits else "X", color="0.2" if fits else "C3", markersize=6)
    label = literal(name) + " (does not fit)" * (not fits)
    axes.annotate(label, (x, y), (6, -3), textcoords="offset points", fontsize=9)


def _value_label(problem: Problem | Team) -> str:
    return "expected cost" if members_of(problem)[0].model.minimize else "expected reward"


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
