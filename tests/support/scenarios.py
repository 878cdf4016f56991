"""Cases with scenarios, and their exact oracle, which does not use the package.

Such a case has `scenarios`, a list of what differs in each, and may have `weights`. A scenario may
have `steps`. A constraint's `hazard` or `penalty` of "own" is that of each scenario.
"""

from fractions import Fraction
from functools import cached_property

import numpy as np

import cpomdp_ilp as ci
from tests.support.guarantee_oracle import MemberOracle, TeamOracle
from tests.support.steps import KINDS, stacked, step_model


def scenario_problem(case):
    def model(own):
        if "steps" not in own:
            return step_model(own)
        return ci.from_steps([step_model(own | step) for step in own["steps"]], repeat=True)

    whole = ci.from_scenarios([model(case | own) for own in case["scenarios"]], case.get("weights"))
    tables, constraints = {"hazard": whole.hazard, "penalty": whole.penalties.get("own")}, []
    for given in case["constraints"]:
        given = given | {key: tables[key] for key in tables if isinstance(given.get(key), str)}
        constraints += [KINDS[key](**given) for key in KINDS if key in given]
    rewards = case.get("step_reward"), case.get("terminal_reward")
    return ci.Problem(whole, case["horizon"], constraints, case["full_horizon"], *rewards)


def plain_cases(case):
    """One for each scenario."""

    def plain(own):
        if "steps" in own:
            return stacked(own)
        tables = [
            {k: own[k] for k, v in c.items() if isinstance(v, str)} for c in own["constraints"]
        ]
        return own | {"constraints": [*map(dict.__or__, own["constraints"], tables)]}

    return [plain(case | own) for own in case["scenarios"]]


class ScenarioOracle:
    """For the judges of `guarantee_campaign`. A policy is evaluated in one scenario at a time."""

    def __init__(self, case, rounding="up"):
        self.case, self._others = case, {}
        self._each = [MemberOracle(own, rounding) for own in plain_cases(case)]
        weights = [*map(Fraction, case.get("weights", [1] * len(self._each)))]
        self._weights = [weight / sum(weights) for weight in weights]
        self._rows = TeamOracle(_side_by_side(plain_cases(case), self._weights), rounding)
        self.sign, self.members = self._rows.sign, [_Worst(self._each)]

    @cached_property
    def plans(self):
        M = len(self._each)
        return [
            (plan[0], *(M * max(plan[k : k + M]) for k in range(1, len(plan), M)))
            for plan in self._rows.plans
        ]

    def with_costs(self, rounding):
        if not any("resolution" in given for given in self.case["constraints"]):
            return self
        if rounding not in self._others:
            self._others[rounding] = ScenarioOracle(self.case, rounding)
        return self._others[rounding]

    def limits(self, allowance):
        return [Fraction(given["bound"]) * (1 + allowance) for given in self.case["constraints"]]

    def optimum(self, allowance, randomised=False):
        M = len(self._each)
        self._rows.case["bounds"] = [bound / M for bound in self.limits(0) for _ in range(M)]
        return self._rows.optimum(allowance, randomised)

    def by_scenario(self, mixture):
        """For each scenario, the value and then the usages."""
        return [
            sum(
                Fraction(w) * np.array([x[0], *x[1]]) for w, f in mixture for x in [own.evaluate(f)]
            )
            for own in self._each
        ]

    def evaluate(self, mixtures):
        table = np.array(self.by_scenario(mixtures[0]))
        return np.dot(self._weights, table[:, 0]), table[:, 1:].max(axis=0).tolist()


class _Worst:
    """Stands for a team's only member."""

    def __init__(self, each):
        self._each, self.constraints = each, each[0].constraints
        self.case = max((own.case for own in each), key=lambda own: np.abs(own["reward"]).max())

    def worst(self, action_after):
        return np.max([own.worst(action_after) for own in self._each], axis=0)


def _side_by_side(each, weights):
    """One plain case with a constraint for each one of each scenario, in exact numbers."""
    M, first = len(each), each[0]
    starts = np.cumsum([0, *(len(own["reward"]) for own in each)]).tolist()
    S, A = starts[-1], len(first["transition"])

    def placed(m, table, *axes):
        table = np.array(table, object)
        whole = np.zeros([S if at in axes else n for at, n in enumerate(table.shape)], object)
        span = slice(starts[m], starts[m + 1])
        whole[tuple(span if at in axes else slice(None) for at in range(table.ndim))] = table
        return whole

    def joined(key, *axes, factors=(1,) * M):
        exact = np.vectorize(Fraction, [object])
        parts = (f * placed(m, exact(each[m][key]), *axes) for m, f in enumerate(factors))
        return sum(parts).tolist()

    def constraint(m, given):
        new = dict(given)
        for key in {"penalty", "cost", "hazard"} & given.keys():
            rank = np.ndim(given[key])
            axes = (0, 2) if key == "hazard" else (rank - 2,)
            new[key] = placed(m, given[key], *axes).tolist()
        return new | (
            {"risky": [starts[m] + s for s in given["risky"]]} if "risky" in given else {}
        )

    scale, rewards = [M * w for w in weights], {"reward": 0, "step_reward": 1, "terminal_reward": 0}
    available = (own.get("available", [[True] * A] * len(own["reward"])) for own in each)
    seen = {"initial_observation": [o for own in each for o in own.get("initial_observation", ())]}
    return {
        **{k: first[k] for k in ("discount", "minimize", "horizon", "full_horizon") if k in first},
        **{k: joined(k, axis, factors=scale) for k, axis in rewards.items() if k in first},
        **(seen if "initial_observation" in first else {}),
        "transition": joined("transition", 1, 2),
        "observation": joined("observation", 1),
        "initial_belief": joined("initial_belief", 0, factors=[Fraction(1, M)] * M),
        "terminal": [starts[m] + s for m, own in enumerate(each) for s in own.get("terminal", ())],
        "available": [row for own in available for row in own],
        "constraints": [
            constraint(m, own["constraints"][k])
            for k in range(len(first["constraints"]))
            for m, own in enumerate(each)
        ],
    }
