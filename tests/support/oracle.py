"""An exact oracle in rational arithmetic. It uses nothing from the package.

It follows the joint distribution of the state and of which constraints have failed, and keeps
every undominated plan. A plan is a tuple: minus its maximised value, then its usages.
"""

from collections import defaultdict
from fractions import Fraction
from operator import add, le


class Oracle:
    def __init__(self, case):
        self.case = case
        self.sign = -1 if case.get("minimize") else 1
        self.constraints = case["constraints"]
        self.nothing = (Fraction(0),) * (1 + len(self.constraints))
        self._plans = None

    @property
    def plans(self):
        if self._plans is None:
            start, roots = self._start()
            self._plans = _combine(start, [self._plans_from(mass, 0) for mass in roots.values()])
        return self._plans

    def optimum(self, allowance=Fraction(1, 10**9)):
        """The best value, in the model's sense, of a plan that fits; None if there is none."""
        limits = [Fraction(given["bound"]) * (1 + allowance) for given in self.constraints]
        fitting = [plan[0] for plan in self.plans if all(map(le, plan[1:], limits))]
        return -self.sign * min(fitting) if fitting else None

    def evaluate(self, action_after):
        """The value and usages of the plan that maps observations to an action or None."""
        total, roots = self._start()
        first = "initial_observation" in self.case
        stack = [([seen] if first else [], mass, 0) for seen, mass in roots.items()]
        while stack:
            history, mass, step = stack.pop()
            action = action_after(history)
            if action is None:
                assert not self.case["full_horizon"], f"the plan stops after {history}"
                continue
            assert self._allows(mass, action), f"action {action} is unavailable after {history}"
            payoff, children = self._act(mass, step, action)
            total = tuple(map(add, total, payoff))
            stack += [([*history, seen], child, step + 1) for seen, child in children.items()]
        return -self.sign * total[0], total[1:]

    def _failures(self, state):
        return frozenset(k for k, c in enumerate(self.constraints) if state in c.get("risky", ()))

    def _start(self):
        roots, used = defaultdict(dict), list(self.nothing)
        for state, chance in enumerate(self.case["initial_belief"]):
            if chance:
                seen = (
                    self.case["initial_observation"][state]
                    if "initial_observation" in self.case
                    else 0
                )
                roots[seen][state, self._failures(state)] = Fraction(chance)
                for k in self._failures(state):
                    used[1 + k] += Fraction(chance)
        return tuple(used), roots

    def _allows(self, mass, action):
        ended, table = self.case.get("terminal", ()), self.case.get("available")
        return table is None or all(state in ended or table[state][action] for state, _ in mass)

    def _act(self, mass, step, action):
        case = self.case
        discount = Fraction(case["discount"])
        last = step == case["horizon"] - 1
        payoff, children = list(self.nothing), defaultdict(lambda: defaultdict(Fraction))
        rewards = case["step_reward"][step] if "step_reward" in case else case["reward"]
        for (state, failed), weight in mass.items():
            moves = dict(enumerate(case["transition"][action][state]))
            if state in case.get("terminal", ()):
                moves = {state: 1}
            else:
                payoff[0] -= self.sign * weight * discount**step * Fraction(rewards[state][action])
                for k, given in enumerate(self.constraints):
                    if table := given.get("penalty"):
                        table = table[step] if isinstance(table[0][0], list) else table
                        payoff[1 + k] += weight * discount**step * Fraction(table[state][action])
            for landed, chance in moves.items():
                moved = weight * Fraction(chance)
                for k in self._failures(landed) - failed:
                    payoff[1 + k] += moved
                if last and "terminal_reward" in case:
                    final = Fraction(case["terminal_reward"][landed])
                    payoff[0] -= self.sign * moved * discount ** (step + 1) * final
                for seen, likelihood in enumerate(case["observation"][action][landed]):
                    if moved and likelihood and not last:
                        key = landed, failed | self._failures(landed)
                        children[seen][key] += moved * Fraction(likelihood)
        return tuple(payoff), children

    def _plans_from(self, mass, step):
        plans = [] if self.case["full_horizon"] else [self.nothing]
        for action in range(len(self.case["transition"])):
            if self._allows(mass, action):
                payoff, children = self._act(mass, step, action)
                plans += _combine(
                    payoff, [self._plans_from(c, step + 1) for c in children.values()]
                )
        return _undominated(plans)


def _combine(payoff, choices):
    plans = [payoff]
    for options in choices:
        plans = _undominated([tuple(map(add, a, b)) for a in plans for b in options])
    return plans


def _undominated(plans):
    kept = []
    for plan in sorted(set(plans)):
        rivals = kept[-1:] if len(plan) <= 2 else reversed(kept)
        if not any(all(map(le, other[1:], plan[1:])) for other in rivals):
            kept.append(plan)
    return kept
