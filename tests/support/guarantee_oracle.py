"""The exact oracle for hazards, run budgets, every history, teams and mixtures.

It uses nothing from the package. A belief is over the state, the failed constraints and each run
budget's total. A plan from a history on is a tuple: minus its maximised value, its expected
usages, and then its worst history's figure for each constraint that is watched.
"""

from collections import defaultdict
from fractions import Fraction
from functools import cached_property
from math import ceil, floor
from operator import add, le

from tests.support.oracle import Oracle, _combine, _undominated

ZERO = Fraction(0)


def is_per_history(given):
    return given.get("scope") == "every_history"


class MemberOracle(Oracle):
    def __init__(self, case, rounding="up"):
        super().__init__(case)
        self._round = {"up": ceil, "down": floor, "exact": Fraction}[rounding]
        self.per_history = [k for k, given in enumerate(self.constraints) if is_per_history(given)]

    @cached_property
    def plans(self):
        """With each usage as its scope has it."""
        return _undominated(map(self._scoped, self._whole(None, self.per_history)))

    def evaluate(self, action_after):
        plan = self._scoped(*self._whole(action_after, self.per_history))
        return -self.sign * plan[0], plan[1:]

    def worst(self, action_after):
        """For each constraint, the figure of the plan's worst history."""
        (plan,) = self._whole(action_after, range(len(self.constraints)))
        return plan[len(self.nothing) :]

    def _scoped(self, plan):
        scoped = list(plan[: len(self.nothing)])
        for k, worst in zip(self.per_history, plan[len(self.nothing) :], strict=True):
            scoped[1 + k] = max(scoped[1 + k], worst)
        return tuple(scoped)

    def _whole(self, action_after, watched):
        used, roots = self._start()
        totals, first = (ZERO,) * len(self.constraints), "initial_observation" in self.case
        below = [
            self._from(
                {(*key, totals): p for key, p in mass.items()},
                [seen] * first,
                0,
                action_after,
                watched,
            )
            for seen, mass in roots.items()
        ]
        return self._joined(used, below, watched)

    def _joined(self, payoff, choices, watched):
        plans, width = [payoff + (ZERO,) * len(watched)], len(payoff)
        for options in choices:
            plans = _undominated(
                (*map(add, a[:width], b[:width]), *map(max, a[width:], b[width:]))
                for a in plans
                for b in options
            )
        return plans

    def _from(self, mass, history, step, action_after, watched):
        """All plans from here on, or only the one that `action_after` gives."""
        actions = [None, *range(len(self.case["transition"]))]
        plans = []
        for action in [action_after(history)] if action_after else actions:
            if action is None:
                plans += [self.nothing + (ZERO,) * len(watched)] * (not self.case["full_horizon"])
            elif self._allows({(state, None) for state, _, _ in mass}, action):
                payoff, children = self._step(mass, step, action)
                below = [
                    self._from(child, [*history, seen], step + 1, action_after, watched)
                    for seen, child in children.items()
                ]
                plans += [
                    self._with_worst(p, payoff, mass, watched)
                    for p in self._joined(payoff, below, watched)
                ]
        return _undominated(plans)

    def _with_worst(self, plan, payoff, mass, watched):
        worst = []
        for k, below in zip(watched, plan[len(payoff) :], strict=True):
            if "penalty" in self.constraints[k]:
                worst.append(payoff[1 + k] / sum(mass.values()) + below)
            else:
                safe = sum(p for (_, failed, _), p in mass.items() if k not in failed)
                worst.append(max(below, plan[1 + k] / safe) if safe else below)
        return (*plan[: len(payoff)], *worst)

    def _step(self, mass, step, action):
        case, payoff = self.case, list(self.nothing)
        children = defaultdict(lambda: defaultdict(Fraction))
        for (state, failed, totals), weight in mass.items():
            ended = state in case.get("terminal", ())
            plain = self._act({(state, frozenset()): weight}, step, action)[0]
            for column, given in enumerate([{"penalty": True}, *self.constraints]):
                payoff[column] += plain[column] * ("penalty" in given)
            spent, over = self._spend(totals, state, step, action) if not ended else (totals, set())
            for landed, chance in (
                {state: 1}.items() if ended else enumerate(case["transition"][action][state])
            ):
                outcomes = {failed | over | self._failures(landed): weight * Fraction(chance)}
                for k, given in enumerate(self.constraints):
                    if "hazard" in given and not ended:
                        outcomes = _struck(outcomes, k, given["hazard"][state][action], landed)
                for after, moved in outcomes.items():
                    for k in after - failed:
                        payoff[1 + k] += moved
                    for seen, likelihood in enumerate(case["observation"][action][landed]):
                        if moved and likelihood and step < case["horizon"] - 1:
                            children[seen][landed, after, spent] += moved * Fraction(likelihood)
        return tuple(payoff), children

    def _spend(self, totals, state, step, action):
        spent, over = list(totals), set()
        for k, given in enumerate(self.constraints):
            if table := given.get("cost"):
                table = table[step] if isinstance(table[0][0], list) else table
                cost = Fraction(str(table[state][action]))  # 0.1 means a tenth.
                if unit := Fraction(str(given.get("resolution", 0))):
                    cost = self._round(cost / unit) * unit
                spent[k] += cost
                over |= {k} if spent[k] > Fraction(str(given["budget"])) else set()
        return tuple(spent), over


def _struck(outcomes, k, hazard, landed):
    chance, after = (
        Fraction(hazard[landed] if isinstance(hazard, list) else hazard),
        defaultdict(Fraction),
    )
    for failed, mass in outcomes.items():
        after[failed] += mass * (1 - chance)
        after[failed | {k}] += mass * chance
    return after


class TeamOracle:
    """A problem by itself is a team of one."""

    def __init__(self, case, rounding="up"):
        self.case, cases = case, case.get("members", [case])
        made = {id(own): MemberOracle(own, rounding) for own in cases}
        self._others = {}
        self.members = [made[id(own)] for own in cases]
        self.sign, self.per_history = self.members[0].sign, self.members[0].per_history

    @cached_property
    def plans(self):
        return _combine(self.members[0].nothing, [member.plans for member in self.members])

    def with_costs(self, rounding):
        """The oracle in which a resolution rounds the costs "down", or leaves them "exact"."""
        if not any("resolution" in given for own in self.members for given in own.constraints):
            return self
        return self._others.setdefault(rounding, TeamOracle(self.case, rounding))

    def limits(self, allowance):
        own = (
            [Fraction(given["bound"]) for given in member.constraints] for member in self.members
        )
        bounds = self.case.get("bounds") or map(sum, zip(*own, strict=True))
        return [Fraction(bound) * (1 + allowance) for bound in bounds]

    def optimum(self, allowance, randomised=False):
        limits, plans = self.limits(allowance), self.plans
        if randomised:
            kept = [p for p in plans if all(p[1 + k] <= limits[k] for k in self.per_history)]
            least = _least_mix(kept, limits)
        else:
            least = min((plan[0] for plan in plans if all(map(le, plan[1:], limits))), default=None)
        return None if least is None else -self.sign * least

    def evaluate(self, mixtures):
        """From a list of (weight, function of the observations) for each member."""
        parts = [
            (Fraction(weight), *member.evaluate(action_after))
            for member, mixture in zip(self.members, mixtures, strict=True)
            for weight, action_after in mixture
        ]
        usage = [
            max(used[k] for _, _, used in parts)
            if k in self.per_history
            else sum(w * used[k] for w, _, used in parts)
            for k in range(len(parts[0][2]))
        ]
        return sum(weight * value for weight, value, _ in parts), usage


def _least_mix(plans, limits):
    """By the dual simplex method, with Bland's rule, from the cheapest plan. None if none fits."""
    if not plans:
        return None
    first, K = min(plans), len(limits)
    rows = [
        [
            *(p[1 + k] - first[1 + k] for p in plans),
            *(int(j == k) for j in range(K)),
            limits[k] - first[1 + k],
        ]
        for k in range(K)
    ]
    rows.append([*(1 for _ in plans), *[0] * K, 1])
    costs = [*(p[0] - first[0] for p in plans), *[0] * K, -first[0]]
    basis = [*range(len(plans), len(plans) + K), plans.index(first)]
    while negative := [r for r, row in enumerate(rows) if row[-1] < 0]:
        r = min(negative, key=basis.__getitem__)
        entering = [j for j, x in enumerate(rows[r][:-1]) if x < 0]
        if not entering:
            return None
        basis[r] = j = min(entering, key=lambda j: Fraction(costs[j]) / -rows[r][j])
        rows[r] = [Fraction(x) / rows[r][j] for x in rows[r]]
        for row in [*rows[:r], *rows[r + 1 :], costs]:
            row[:] = [x - row[j] * y for x, y in zip(row, rows[r], strict=True)]
    return -costs[-1]
