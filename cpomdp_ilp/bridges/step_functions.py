"""A user's function of one step, such as a reward, and its expectation over what follows."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

from cpomdp_ilp._util import checks
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.callbacks import Aliases, in_reward_order, returned_number, reward_arities
from cpomdp_ilp.inputs.watched import Watched

Step = tuple[Hashable, ...]
#: A next state, its probability, and the distribution of its observations.
Outcome = tuple[Hashable, float, Mapping[Hashable, float]]


class StepFunction:
    """It takes `(state, action)`, and optionally the next state, and then the observation."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        aliases: Aliases,
        cure: str = "return its expectation",
    ) -> None:
        self._name, self._plain = name, in_reward_order(name, function, aliases)
        self._arities = reward_arities(self._plain, name, aliases)
        self.varied: list[bool] = []  # for each expectation, whether its terms differed
        self.watched = Watched(name, self._plain, cure)

    @property
    def arity(self) -> int:
        return self._arities[0]

    def expected(self, taken: Step, outcomes: list[Outcome]) -> float:
        self.settle_arity(taken, outcomes[0])
        if self.arity == 2:
            self.varied.append(False)
            return self.at(taken)
        if self.arity == 3:
            terms = [(chance, self.at((*taken, landed))) for landed, chance, _ in outcomes]
        else:
            terms = [
                (chance * p, self.at((*taken, landed, seen)))
                for landed, chance, observed in outcomes
                for seen, p in observed.items()
            ]
        self.varied.append(len(terms) > 1 and any(x != terms[0][1] for _, x in terms))
        return sum(chance * x for chance, x in terms)

    def settle_arity(self, taken: Step, outcome: Outcome) -> None:
        """Where the signature leaves it open, the first call that works decides."""
        while len(self._arities) > 1:
            try:
                self._plain(*(*taken, outcome[0], next(iter(outcome[2])))[: self.arity])
                del self._arities[1:]
            except (TypeError, ValueError, LookupError):
                del self._arities[0]

    def at(self, arguments: Step) -> float:
        number = self.watched(*arguments[: self.arity])
        if type(number) in (int, float) and abs(number) < 1e300:
            return float(number)
        call = f"{self._name}{arguments[: self.arity]}"
        if number is not None and (checks.is_infinite(number) or checks.is_infinite(number, -1)):
            raise CpomdpError(f"{call} is {number}; forbid an action with is_available=")
        return returned_number(call, number)
