"""The RDDL campaign: our tables against pyRDDLGym's simulator, on seeded models.

The simulator is run once for each outcome of its random numbers, so the comparison is exact.

python -m tests.rddl_campaign --cases 1000
"""

import argparse
import sys
import warnings
from collections import Counter
from functools import cache
from itertools import product
from unittest.mock import patch

import numpy as np
from ply.yacc import NullLogger
from pyRDDLGym.core.compiler.model import RDDLLiftedModel
from pyRDDLGym.core.debug.exception import RDDLInvalidActionError, RDDLTypeError
from pyRDDLGym.core.parser.parser import RDDLParser
from pyRDDLGym.core.simulator import RDDLSimulator

import cpomdp_ilp as ci
from cpomdp_ilp.formats.rddl import actions
from tests.support.rddl import converted, named
from tests.support.rddl_cases import Case


class Script:
    """Stands in for the simulator's generator, and gives the numbers that it was given."""

    def __init__(self, numbers):
        self._numbers = iter(numbers)

    def uniform(self, size=None):
        count = int(np.prod(size or ()))
        return np.reshape([next(self._numbers) for _ in range(count)], size or ())

    random = uniform


@cache
def _parser():
    parser = RDDLParser()
    parser.build(debug=False, write_tables=False, errorlog=NullLogger())
    return parser


def allowed_actions(simulator):
    """By our name, every action that the simulator allows in its present state."""
    lifted, defaults, allowed = simulator.rddl, simulator.grounded_noop_actions, {}
    objects = [lifted.type_to_objects.get(simulator.grounded_action_ranges[g]) for g in defaults]
    for values in product(*(range(len(own or "01")) for own in objects)):
        action = simulator.prepare_actions_for_sim(dict(zip(defaults, values, strict=True)))
        try:
            simulator.check_default_action_count(action)
        except RDDLInvalidActionError:
            continue
        if simulator.check_action_preconditions(action, silent=True):
            words = (
                f"{name}={own[value]}" if own else name if value else f"{name}=false"
                for name, value, own in zip(defaults, values, objects, strict=True)
                if value != defaults[name]
            )
            allowed[frozenset(words)] = action
    return allowed


def _own(state):
    return frozenset(word for word in state if ":" not in word)


def _compare_step(case, model, simulator, state, name, action):
    """Returns a successor in the model, and leaves the simulator in it."""
    before, theirs, reward, successors = dict(simulator.subs), Counter(), 0.0, {}
    share, at = 3.0**-case.draws, model.actions.index(name)
    for numbers in product((1 / 6, 1 / 2, 5 / 6), repeat=case.draws):
        simulator.subs, simulator.rng = dict(before), Script(numbers)
        seen, earned, _ = simulator.step(action)
        assert model.observations[0].from_valuation(seen) == named(seen), "the observation's name"
        theirs[named(simulator.state), named(seen)] += share
        successors[named(simulator.state)], reward = simulator.subs, reward + share * earned
    ours, row = Counter(), model.transition[at][[state]]
    for landed, chance in zip(row.indices, row.data, strict=True):
        shown = model.observation[at][[landed]]
        for seen, likelihood in zip(shown.indices, shown.data, strict=True):
            ours[_own(model.states[landed]), model.observations[seen]] += chance * likelihood
    assert all(abs(ours[key] - theirs[key]) < 1e-9 for key in ours | theirs), "the probabilities"
    assert np.isclose(model.reward[state, at], reward, 1e-9, 1e-9), "the reward"
    landed = case.rng.choice(row.indices[row.data > 1e-9].tolist())
    simulator.subs = successors[_own(model.states[landed])]
    return landed


def _compare(case, model, tally):
    """Two steps from the start. `model` is None if we found that none can be taken."""
    simulator = RDDLSimulator(RDDLLiftedModel(_parser().parse(case.plain)))
    _, has_ended = simulator.reset()
    if model is None:
        assert has_ended or not allowed_actions(simulator), "the start allows an action"
        return
    state = int(model.initial_belief.argmax())
    assert _own(model.states[state]) == named(simulator.state), "the initial state"
    for _ in range(2):
        has_ended = simulator.check_terminal_states()
        assert (model.states[state] in model.terminal) == has_ended, "the termination"
        if has_ended:
            return
        allowed, before = allowed_actions(simulator), simulator.subs
        ours = {model.actions[at] for at in np.flatnonzero(model.available[state])}
        assert ours == allowed.keys(), "the available actions"
        if not allowed:
            return
        for name in case.rng.sample([*allowed], min(3, len(allowed))):
            simulator.subs = before
            landed = _compare_step(case, model, simulator, state, name, allowed[name])
            tally["steps compared"] += 1
        state = landed


def run_case(seed):
    """A tally of what happened, and a line for each fault."""
    case, tally, model = Case(seed), Counter(), None
    # With no action counted as few, these small models take the search with pruning too.
    with warnings.catch_warnings(action="ignore"), patch.object(actions, "_FEW", 0):
        try:
            model = converted(case.shuffled).model
        except ci.CpomdpError as error:
            if "round[x] meets a half" in str(error):
                return Counter(["refused for rounding a half"]), []
            if case.has_wrong_type and "type" in str(error):
                return Counter(["refused as ill-typed"]), []
            if "the initial state" not in str(error):
                return tally, [f"seed {seed}: refused: {error}"]
        try:
            _compare(case, model, tally)
        except (AssertionError, RDDLTypeError) as error:
            return tally, [f"seed {seed}: the simulator differs in {error}"]
    return tally + Counter(["agreed"]), []


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, tally = parser.parse_args(), Counter(faults=0)
    for seed in range(options.first, options.first + options.cases):
        events, faults = run_case(seed)
        tally.update(events, faults=len(faults))
        for line in faults:
            print(line, flush=True)
    print(", ".join(f"{event}: {count}" for event, count in sorted(tally.items())))
    return bool(tally["faults"])


if __name__ == "__main__":
    sys.exit(main())
