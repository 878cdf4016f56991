"""A plan's Markov chain as DRN text, for a model checker to confirm its value and usages.

It is meant to be read by a doubter, so it takes the plainest way. A step is two transitions, the
action's and the observation's, and each has the model's own numbers, as exact fractions.

With no horizon the chain has cycles, and a reward cannot hold its discount. Instead each step ends
the counting of rewards with the probability 1 - discount. The run goes on, as risks still count.
"""

import json
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from fractions import Fraction
from functools import cache, lru_cache
from shutil import copyfileobj
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np

from cpomdp_ilp._util.files import PathLike, as_path, replacing
from cpomdp_ilp._util.identity import stable_text
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning, TooLargeError
from cpomdp_ilp.formats.drn_numbers import as_text, discounted, distribution, exact
from cpomdp_ilp.model.constraints.chance import RiskMonitor
from cpomdp_ilp.model.constraints.monitor import at_step
from cpomdp_ilp.model.constraints.penalty import PenaltyMonitor
from cpomdp_ilp.model.constraints.run_budget import BudgetMonitor
from cpomdp_ilp.model.infinite_horizon import ended_states, must_end
from cpomdp_ilp.model.internals import (
    monitors_of,
    rewards_of,
    stationary,
    step_models,
    table_at,
    tables_of,
)
from cpomdp_ilp.policy.graph import STOP, UNSEEN
from cpomdp_ilp.policy.mixture import Mixture, Plan, as_mixture
from cpomdp_ilp.policy.policy import graph_of

VERSION = 1
MAX_TRANSITIONS = 10_000_000
_ONE = Fraction(1)
# A total may pass a run budget by this share of it, as in `solve`: 3 * 0.1 is not 0.3 in floats.
# Each cost is off by a share of itself, so a total is off by that share at any horizon.
_BUDGET_SLACK = 1e-12
_START, _END = "init", "end"


class _State(NamedTuple):
    """Before an action, or `has_acted` and before its observation. Node 0 is the start."""

    has_acted: bool
    plan: int
    step: int  # With no horizon, it is the place among the model's steps, and so mostly 0.
    node: int
    state: int
    totals: tuple[int, ...]  # of the run budgets
    failed: frozenset[int] = frozenset()  # the constraints that the last action has just failed
    counts: bool = True  # whether rewards and penalties do


_Transitions = Iterable[tuple[Hashable, Fraction]]


def write_chain(policy: Plan, path: PathLike) -> dict[str, str]:
    """Write the Markov chain of a policy in Storm's DRN format.

    All numbers are exact fractions, except that a reward is rounded to 30 digits where its discount
    has over 100.

    Args:
        policy: A `Policy` or a `Mixture`.
        path: It ends in .drn.

    Returns:
        The properties that give the value, under "value", and each constraint's overall usage,
        under its name. The file's first comments list them too.

    Raises:
        CpomdpError: If the file cannot be written. An older file then stays as it was.
        TooLargeError: If the chain has over 10,000,000 transitions.
    """
    if isinstance(policy, list | tuple):
        raise CpomdpError(
            "each member of a team has a chain of its own; pick one's plan (--member)"
        )
    check_name(path)
    if as_mixture(policy).problem.scenarios:
        raise CpomdpError(
            "each scenario has a chain of its own; set policy.problem to one of problem.scenarios"
        )
    chain = _Chain(as_mixture(policy))
    with (
        replacing(path) as stream,
        TemporaryFile("w+", encoding="ascii", dir=as_path(path).parent) as body,
    ):
        body.writelines(chain.lines())  # The header counts the states.
        body.seek(0)
        stream.writelines(chain.header())
        copyfileobj(body, stream)
    return chain.properties


def check_name(path: PathLike) -> None:
    if as_path(path).suffix.lower() != ".drn":
        raise CpomdpError(f"a chain is written as DRN, so end the name {str(path)!r} in .drn")


class _Chain:
    def __init__(self, mixture: Mixture) -> None:
        self._mixture, self._problem = mixture, mixture.problem
        self._tables, self._monitors = tables_of(self._problem.model), monitors_of(self._problem)
        self._is_endless = self._problem.horizon == math.inf
        self._period = len(getattr(self._problem.model, "steps", [0]))
        self._ends = np.zeros_like(self._tables.terminal)  # where a run ends with no horizon
        if self._is_endless:
            plain = stationary(self._problem)
            self._ends = ended_states(plain.model, monitors_of(plain), plain.full_horizon)
        self._risks = {
            k: own for k, own in enumerate(self._monitors) if isinstance(own, RiskMonitor)
        }
        self._budgets = {
            k: own for k, own in enumerate(self._monitors) if isinstance(own, BudgetMonitor)
        }
        self._penalties = {
            k: own for k, own in enumerate(self._monitors) if isinstance(own, PenaltyMonitor)
        }
        if len(self._risks | self._budgets | self._penalties) < len(self._monitors):
            raise CpomdpError("a chain can be written only for the built-in kinds of constraint")
        self._costs = {k: own.table for k, own in self._penalties.items()} | {
            k: own.given[0] for k, own in self._budgets.items()
        }
        self._payoffs = [(rewards_of(self._problem), True)]
        self._payoffs += [(table, k in self._penalties) for k, table in self._costs.items()]
        self._graphs = [graph_of(policy) for _, policy in mixture]
        self._edges = [
            dict(zip(g.key.tolist(), g.target.tolist(), strict=True)) for g in self._graphs
        ]
        self._row, self._number = cache(self._exact_row), cache(exact)
        self._discount = exact(self._problem.model.discount)
        self._reward = lru_cache(4096)(self._discounted)
        self._taken = {_START, _END, "deadlock", "value"}
        self._words = [*map(self._word, self._problem.constraint_names)]
        self._labels: dict[int, list[str]] = defaultdict(list)
        self._renamed: dict[str, str] = {}
        for name, mask in self._tables.labels.items():
            if (word := self._word(name)) != name:
                self._renamed[name] = word
            for state in mask.nonzero()[0].tolist():
                self._labels[state].append(word)
        self._count = 0
        self._is_used = set[str]()

    @property
    def properties(self) -> dict[str, str]:
        model = self._problem.model
        total = "C" if self._is_endless and model.discount == 1 else f'F "{_END}"'
        # A run that has to end costs inf if it may not, which is what F says.
        path = f'F "{_END}"' if must_end(model, self._problem.full_horizon) else total
        found = {"value": f'R{{"value"}}=? [{path}]'}
        for k, (name, word) in enumerate(
            zip(self._problem.constraint_names, self._words, strict=True)
        ):
            # A checker knows no label that no state has.
            event = f'"{word}"' if word in self._is_used else "false"
            text = f'R{{"{word}"}}=? [{total}]' if k in self._penalties else f"P=? [F {event}]"
            found[name if name not in found else f"{name} {k}"] = text
        return found

    def header(self) -> Iterator[str]:
        problem = self._problem
        horizon = "no horizon" if self._is_endless else f"horizon {problem.horizon}"
        yield f"// cpomdp-ilp chain, version {VERSION}: {horizon}. Check these:\n"
        claims = ["minimised" if problem.model.minimize else "maximised"]
        for name, bound, monitor in zip(
            problem.constraint_names, problem.bounds, self._monitors, strict=True
        ):
            claims.append(f"at most {bound!r}")
            if monitor.every_history:
                claims[-1] += ", overall only"
                message = f"a chain has no histories, so it shows only that {name} holds overall"
                warnings.warn(message, CpomdpWarning, stacklevel=4)
        for (name, text), claim in zip(self.properties.items(), claims, strict=True):
            yield f"// {json.dumps(name)}, {claim}: {text}\n"
        for k, own in self._budgets.items():
            spent = f'{{"{self._words[k]}"}}>{own.given[1] * (1 + _BUDGET_SLACK)!r}'
            yield f'// Or from its costs, with no rounding: P=? [F{spent} "{_END}"]\n'
        for name, word in self._renamed.items():
            yield f"// The model's label {json.dumps(name)} is {word} here.\n"
        rewards = " ".join(["value", *(self._words[k] for k in self._costs)])
        yield f"@type: DTMC\n@parameters\n\n@reward_models\n{rewards}\n"
        yield f"@nr_states\n{self._count}\n@nr_choices\n{self._count}\n@model\n"

    def lines(self) -> Iterator[str]:
        """States are numbered as they are met. With a horizon, none is met at two depths."""
        numbers: dict[Any, int] = {_START: 0, _END: 1}
        waiting: list[Any] = [_START, _END]
        self._count, transitions, written = 2, 0, 0
        while waiting:
            level, waiting, numbers = waiting, [], numbers if self._is_endless else {_END: 1}
            for own in level:
                rewards, labels, about, successors = self._described(own)
                self._is_used.update(labels)
                yield " ".join([f"state {written} [{', '.join(rewards)}]", *labels])
                yield f"\n// {about}\n\taction 0\n"
                row: dict[int, Fraction] = {}
                for target, chance in successors:
                    if (number := numbers.get(target)) is None:
                        number = numbers[target] = self._count
                        self._count += 1
                        waiting.append(target)
                    row[number] = row[number] + chance if number in row else chance
                yield "".join(f"\t\t{number} : {as_text(row[number])}\n" for number in sorted(row))
                written, transitions = written + 1, transitions + len(row)
                if transitions > MAX_TRANSITIONS:
                    raise TooLargeError(
                        f"the chain has over {MAX_TRANSITIONS:,} transitions; solve with a "
                        "looser gap, max_nodes or a shorter horizon, which gives a smaller plan"
                    )

    def _described(self, own: Any) -> tuple[list[str], list[str], str, _Transitions]:
        """Its rewards, labels, a comment and its transitions."""
        problem, rewards = self._problem, ["0"] * len(self._payoffs)
        if own in (_START, _END):
            return rewards, [own], own, self._opening() if own == _START else [(_END, _ONE)]
        model = problem.model
        about = f"step {own.step}, state {json.dumps(stable_text(model.states[own.state]))}"
        about = about.partition(", ")[2] if self._is_endless and self._period == 1 else about
        labels = [*self._labels.get(own.state, []), *[_END] * (not own.counts)]
        if own.has_acted:
            labels = [*(self._words[k] for k in sorted(own.failed)), *labels]
            if own.step < problem.horizon and not self._ends[own.state]:
                return rewards, labels, about, self._observing(own)
            if problem.terminal_reward is not None:
                rewards[0] = self._reward(problem.terminal_reward[own.state], own.step)
            return rewards, labels, about, [(_END, _ONE)]
        action = int(self._graphs[own.plan].action[own.node])
        if not tables_of(model, own.step).available[own.state, action]:
            raise CpomdpError("the policy may take an action where it is unavailable; solve anew")
        rewards = [
            self._reward(
                at_step(table, own.step)[own.state, action] * own.counts, own.step * is_discounted
            )
            for table, is_discounted in self._payoffs
        ]
        about += f", takes {json.dumps(stable_text(model.actions[action]))}"
        acting = self._acting(own, action)
        return rewards, labels, about, self._cycling(own, acting) if self._is_endless else acting

    def _discounted(self, reward: float, step: int) -> str:
        return discounted(
            self._number(float(reward)), self._discount, 0 if self._is_endless else step
        )

    def _cycling(self, own: _State, acting: Iterable[tuple[Any, Fraction]]) -> _Transitions:
        goes_on = self._discount * own.counts
        for landed, chance in acting:
            target = landed._replace(step=landed.step % self._period)
            if goes_on:
                yield target, chance * goes_on
            if goes_on < 1:
                yield target._replace(counts=False) if self._risks else _END, chance * (1 - goes_on)

    def _opening(self) -> _Transitions:
        belief, totals = self._problem.model.initial_belief, (0,) * len(self._budgets)
        states = belief.nonzero()[0].tolist()
        for plan, weight in enumerate(distribution([weight for weight, _ in self._mixture])):
            for state, chance in zip(states, distribution(belief[states].tolist()), strict=True):
                chances = {k: float(risk.failed[state]) for k, risk in self._risks.items()}
                for failed, share in self._failures(chances, weight * chance) if weight else ():
                    yield _State(True, plan, 0, 0, state, totals, failed), share

    def _acting(self, own: _State, action: int) -> _Transitions:
        step, budgets = own.step, self._budgets.items()
        totals = tuple(
            min(total + int(at_step(monitor.cost, step)[own.state, action]), monitor.limit + 1)
            for total, (_, monitor) in zip(own.totals, budgets, strict=True)
        )
        over = {
            k: 1.0
            for total, (k, monitor) in zip(totals, budgets, strict=True)
            if total > monitor.limit
        }
        row = action * self._problem.model.num_states + own.state
        table = table_at(self._problem.model, step)
        risks = {k: risk.for_table(table) for k, risk in self._risks.items()}
        for entry, landed, chance in self._row(table, 0, row):
            chances = over | {
                k: 1.0
                if risk.risky[landed]
                else 0.0
                if risk.hazard is None
                else float(risk.hazard[entry])
                for k, risk in risks.items()
                if step < risk.steps
            }
            for failed, share in self._failures(chances, chance):
                yield _State(True, own.plan, step + 1, own.node, landed, totals, failed), share

    def _observing(self, own: _State) -> _Transitions:
        graph, first = self._graphs[own.plan], self._tables.initial_observation
        outcomes = [(0, UNSEEN if first is None else int(first[own.state]), _ONE)]
        if own.node:
            model = self._problem.model
            row = int(graph.action[own.node]) * model.num_states + own.state
            outcomes = self._row(table_at(model, (own.step - 1) % self._period), 1, row)
        for _, seen, chance in outcomes:
            node = self._edges[own.plan].get(own.node * graph.width + seen, STOP)
            if node != STOP:
                yield own._replace(has_acted=False, node=node, failed=frozenset()), chance
            elif self._problem.full_horizon and self._tables.terminal[own.state]:
                # A run that has ended is paid as if it had gone on to the horizon.
                yield own._replace(step=self._problem.horizon, failed=frozenset()), chance
            else:
                yield _END, chance

    def _failures(
        self, chances: dict[int, float], mass: Fraction
    ) -> list[tuple[frozenset[int], Fraction]]:
        """How `mass` splits, if each constraint fails independently."""
        parts = [(frozenset(k for k, chance in chances.items() if chance == 1), mass)]
        for k, chance in chances.items():
            if 0 < chance < 1:
                if 2 * len(parts) > MAX_TRANSITIONS / 100:
                    raise TooLargeError("too many hazards can strike in one step; join some")
                p = self._number(chance)
                parts = [
                    own
                    for failed, m in parts
                    for own in ((failed, m * (1 - p)), (failed | {k}, m * p))
                ]
        return parts

    def _exact_row(self, table: int, kind: int, row: int) -> list[tuple[int, int, Fraction]]:
        """The entries of the transitions (0) or the observations (1), with column and chance."""
        matrix = tables_of(step_models(self._problem.model)[table])[:2][kind]
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        entries = range(span.start, span.stop), matrix.indices[span].tolist()
        return [
            own
            for own in zip(*entries, distribution(matrix.data[span].tolist()), strict=True)
            if own[2]
        ]

    def _word(self, name: str) -> str:
        """A name that the format takes, and that no other has."""
        word = re.sub(r"[^A-Za-z0-9_]+", "_", name)[:40]
        word = word if word[:1].isalpha() else f"is_{word}"
        while word in self._taken:
            word += "_"
        self._taken.add(word)
        return word
