"""A randomised plan."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.text import block, tagged
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.model.problem import MAX_CONSTRAINTS, Problem
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.policy.policy import Policy, graph_for

_PAIRS = "a Mixture takes a list of (weight, Policy) pairs"


class Mixture(Sequence[tuple[float, Policy]]):
    """A sequence of (weight, `Policy`) pairs, of which one is drawn before each run.

    The bounds hold over the draw. One plan alone may well break them.

    Args:
        pairs: The weights must sum to 1.

    Raises:
        CpomdpError: If they do not, or the policies are for different actions or observations.
    """

    def __init__(self, pairs: Iterable[tuple[float, Policy]]) -> None:
        listed = list(islice(pairs, 10 * MAX_CONSTRAINTS)) if checks.is_collection(pairs) else []
        if not listed or any(not isinstance(p, tuple | list) or len(p) != 2 for p in listed):
            raise CpomdpError(_PAIRS)
        self._pairs = tuple((checks.number("a weight", w, 0, 1), plan) for w, plan in listed)
        for _, policy in self._pairs:
            checks.instance("a mixture's plan", policy, Policy)
            graph_for(self.problem, policy)
        total = sum(weight for weight, _ in self._pairs)
        if abs(total - 1) > 1e-12:
            raise CpomdpError(f"the weights sum to {total:.15g}; they must sum to 1")

    @property
    def problem(self) -> Problem:
        """That of its first policy."""
        return self._pairs[0][1].problem

    def draw(self, seed: int | None = None) -> Policy:
        """Draw one of the plans, by their weights.

        Args:
            seed: Each run needs a draw, and so a seed, of its own.

        Returns:
            The plan.
        """
        seed = None if seed is None else checks.whole("seed", seed, 0, 2**63 - 1)
        weights = [weight for weight, _ in self._pairs]
        return self._pairs[np.random.default_rng(seed).choice(len(weights), p=weights)][1]

    def to_text(
        self, max_depth: int | None = 4, min_probability: float = 0.0, max_lines: int = 200
    ) -> str:
        """Describe each plan as `Policy.to_text` does.

        Args:
            max_depth: Leave out histories with more actions than this. None leaves out none.
            min_probability: Leave out histories that are less likely than this.
            max_lines: The most histories to show.

        Returns:
            The plans, each under its weight.
        """
        return "\n\n".join(
            f"{self._title(j)}\n{policy.to_text(max_depth, min_probability, max_lines)}"
            for j, (_, policy) in enumerate(self)
        )

    def __getitem__(self, index: Any) -> Any:
        return self._pairs[index]

    def __len__(self) -> int:
        return len(self._pairs)

    def __str__(self) -> str:
        return "\n\n".join(f"{self._title(j)}\n{plan}" for j, (_, plan) in enumerate(self))

    def _repr_html_(self) -> str:
        return block(
            *(
                tagged("b", [self._title(j)]) + plan._repr_html_()
                for j, (_, plan) in enumerate(self)
            )
        )

    def __repr__(self) -> str:
        return f"Mixture({', '.join(f'{weight:.6g} of {policy!r}' for weight, policy in self)})"

    def _title(self, j: int) -> str:
        return f"plan {j}, drawn with probability {self[j][0]:.6g}:"


Plan = Policy | Mixture


def as_mixture(plan: Plan, name: str = "policy") -> Mixture:
    if isinstance(plan, Mixture):
        return plan
    checks.instance(name, plan, Policy)
    return Mixture([(1.0, plan)])


def plans_for(problem: Problem | Team, plans: Any) -> list[tuple[Problem, Mixture]]:
    """Each member with its own plan, from one plan for a problem, or a list of them for a team."""
    members = members_of(problem)
    if not isinstance(problem, Team):
        return [(problem, as_mixture(plans))]
    is_list = checks.is_collection(plans) and not isinstance(plans, Plan | Mapping | set)
    listed = list(islice(plans, len(members) + 1)) if is_list else []
    if len(listed) != len(members):
        raise CpomdpError(
            f"give {len(members)} plans, one for each member, as in result.policies or "
            "result.mixtures"
        )
    mixtures = {key: as_mixture(plan) for key, plan in {id(own): own for own in listed}.items()}
    return [(member, mixtures[id(plan)]) for member, plan in zip(members, listed, strict=True)]
