"""Several problems that share their budgets."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice

from cpomdp_ilp._util import checks
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.model.fingerprint import problem_digest
from cpomdp_ilp.model.problem import Problem, within
from cpomdp_ilp.model.revisions import hold

MAX_MEMBERS = 100_000


class Team:
    """Members that act and observe independently, and whose values and usages add up.

    They may differ in model and horizon. Their constraints must match in number and kind.

    Args:
        problems: One for each member.
        bounds: For each constraint, in order or by name, the most that all members may use
            together. It takes the place of their own bounds, whose sums are the default.

    Raises:
        CpomdpError: If the members differ in their constraints or their sense, or one has a
            constraint for every history.

    Example:
        >>> ci.Team([ci.domains.tiger(3, 0.05)] * 4)
        Team(4 members, mauled <= 0.2)
    """

    def __init__(
        self,
        problems: Iterable[Problem],
        bounds: Sequence[float] | Mapping[str, float] | None = None,
    ) -> None:
        if not checks.is_collection(problems) or isinstance(problems, Mapping | set | frozenset):
            raise CpomdpError("a Team takes a list of problems, one for each member")
        members = list(islice(problems, MAX_MEMBERS + 1))
        if not members:
            raise CpomdpError("a team needs at least one member")
        if len(members) > MAX_MEMBERS:
            raise TooLargeError(f"a team has at most {MAX_MEMBERS:,} members; split it")
        for i, member in enumerate(members):
            _check_matches(i, member, members[0])
        self._members = tuple(map(hold, members))
        if bounds is None:
            own = zip(*(member.bounds for member in members), strict=True)
            bounds = [math.fsum(min(bound, 1e300) for bound in each) for each in own]
        given = members[0]._by_constraint("bounds", bounds)
        self._bounds = tuple(checks.number("a team's bound", bound, 0) for bound in given)

    @property
    def problems(self) -> tuple[Problem, ...]:
        """One for each member."""
        current = {own: own.current() for own in set(self._members)}
        return tuple(map(current.__getitem__, self._members))

    @property
    def bounds(self) -> tuple[float, ...]:
        """What all members may use together, for each constraint."""
        return self._bounds

    @property
    def constraint_names(self) -> tuple[str, ...]:
        """Those of the first member."""
        return self._first.constraint_names

    @property
    def horizon(self) -> int:
        """The longest of any member."""
        return max(member.horizon for member in self.problems)

    @property
    def full_horizon(self) -> bool:
        """Whether any member must act to the end."""
        return any(member.full_horizon for member in self.problems)

    def fits(self, usage: Sequence[float]) -> bool:
        """Compare summed usages with the bounds.

        Args:
            usage: One for each constraint, in order or by name.

        Returns:
            Whether each is at most its bound × (1 + 1e-9).

        Raises:
            CpomdpError: If their number is wrong.
        """
        return within(self._first._by_constraint("usage", usage), self.bounds)

    def with_bounds(self, bounds: Sequence[float] | Mapping[str, float]) -> "Team":
        """Make a team of the same members under other bounds.

        Args:
            bounds: One for each constraint, in order or by name.

        Returns:
            The new team.

        Raises:
            CpomdpError: If their number is wrong, or one is negative.
        """
        return Team(self.problems, self._first._by_constraint("bounds", bounds))

    def __len__(self) -> int:
        return len(self._members)

    def _as_it_is(self) -> "Team":
        return self

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise CpomdpError(f"a Team's {name} cannot be set; make a new one, or use with_bounds")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        limits = zip(self.constraint_names, self.bounds, strict=True)
        return f"Team({len(self)} members{''.join(f', {n} <= {b:g}' for n, b in limits)})"

    @property
    def _first(self) -> Problem:
        first: Problem = self._members[0].current()
        return first


def members_of(problem: Problem | Team) -> tuple[Problem, ...]:
    """A problem counts as a team of one."""
    if isinstance(problem, Team):
        return problem.problems
    checks.instance("problem", problem, Problem)
    return (problem,)


def alike(members: Sequence[Problem]) -> list[list[int]]:
    """The members, in groups that differ in nothing but their own bounds."""
    digests: dict[int, str] = {}
    groups: dict[str, list[int]] = {}
    for i, member in enumerate(members):
        if id(member) not in digests:
            # A stored digest rounds run costs, so their exact units are added to it.
            units = [hash(own.action_table.tobytes()) for own in member._monitors if own.has_memory]
            digests[id(member)] = problem_digest(
                member.with_bounds([0] * len(member.bounds)), units
            )
        groups.setdefault(digests[id(member)], []).append(i)
    return list(groups.values())


def _check_matches(i: int, member: Problem, first: Problem) -> None:
    checks.instance(f"member {i}", member, Problem)
    if member.scenarios:
        raise CpomdpError(
            f"member {i} has scenarios, and a team cannot take them, as the members' scenarios "
            "need not be the same; solve that member by itself"
        )
    ours, theirs = ([own._KIND for own in problem.constraints] for problem in (member, first))
    if ours != theirs:
        raise CpomdpError(
            f"member {i} has the constraints {ours}, and member 0 has {theirs}; "
            "give all members the same kinds, in the same order"
        )
    names = member.constraint_names, first.constraint_names
    if any(own != other and own in names[1] for own, other in zip(*names, strict=True)):
        raise CpomdpError(
            f"member {i} lists its constraints as {list(names[0])}, and member 0 as "
            f"{list(names[1])}; they add up by position, so list them in one order"
        )
    if member.model.minimize != first.model.minimize:
        raise CpomdpError(
            f"of members 0 and {i}, one minimises costs and one maximises rewards; negate one's"
        )
    if any(limit.every_history for limit in member._monitors):
        raise CpomdpError(
            f"member {i} has a constraint for every history, which no other member sees, so it "
            "cannot be shared; use scope='overall', or solve that member by itself"
        )
