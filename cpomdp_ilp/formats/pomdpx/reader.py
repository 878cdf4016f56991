"""Flattening a POMDPX model, sparsely and one action at a time."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Bools, Floats, Ints, distinct, gather, owners
from cpomdp_ilp.formats.limits import ENTRIES, check_size
from cpomdp_ilp.formats.pomdpx.parser import Factor, Factored
from cpomdp_ilp.formats.pomdpx.xml import parse_xml
from cpomdp_ilp.formats.rows import renormalise
from cpomdp_ilp.model.coverage import Coverage, varies
from cpomdp_ilp.model.internals import with_coverage
from cpomdp_ilp.model.pomdp import POMDP

# For each variable, its value in each of a list of cases.
Columns = dict[str, Ints]


def parse_pomdpx(text: str, source: str, *, normalise: bool = False) -> POMDP:
    """The model in `text`. Its observation is the fully observed variables, then the ObsVars."""
    file, normalise = Factored(parse_xml(text)), checks.flag("normalise", normalise)
    size = file.size(file.before)
    seen = [variable.after for variable in file.states if variable.observed]
    sensed = seen + file.observations
    start, transition, observation = (
        _Joint(file, factors, source, normalise)
        for factors in (file.start(), file.transition(), file.observation())
    )
    functions = file.rewards()
    before = _columns(file, file.before, np.arange(size))
    after = dict(zip(file.after, before.values(), strict=True))

    _, chance, drawn = start.spread({}, 1)
    belief = np.bincount(_flat(file, file.before, drawn, len(chance)), chance, size)
    transitions, observation_probs, rewards, varied = [], [], [], []
    for action in range(file.size(file.actions)):
        taken = _columns(file, file.actions, np.array([action]))
        taken = {name: np.broadcast_to(value, size) for name, value in taken.items()}
        state, chance, drawn = transition.spread(before | taken, size)
        landed = _flat(file, file.after, drawn, len(state))
        transitions.append(sparse.csr_array((chance, (state, landed)), (size, size)))
        state, chance, drawn = observation.spread(after | taken, size)
        observed = _flat(
            file, sensed, drawn | {name: after[name][state] for name in seen}, len(state)
        )
        observation_probs.append((chance, (state, observed)))
        seeing = sparse.csr_array(observation_probs[-1], (size, file.size(sensed)))
        terms = [_expected(file, f, before | taken, transitions[-1], seeing) for f in functions]
        rewards.append(sum((mean for mean, _ in terms), np.zeros(size)))
        varied.append(sum((differs for _, differs in terms), np.zeros(size)) > 0)

    names, initial_observation = _labels(file, sensed), None
    known = _flat(file, seen, after, size)
    if len(distinct(known[belief > 0])) > 1:
        openings = _labels(file, seen)
        if file.observations:  # No sensor has reported yet, so these are observations of their own.
            openings = [f"{label}/(start)" for label in openings]
            names += openings
        initial_observation = [openings[value] for value in known.tolist()]
    stems = [variable.stem for variable in file.states]
    keys = stems if len(set(stems)) == len(stems) else file.before
    model = POMDP(
        transitions,
        [sparse.csr_array(entries, (size, len(names))) for entries in observation_probs],
        np.column_stack(rewards),
        belief,
        file.discount,
        states=_labels(file, file.before),
        actions=_labels(file, file.actions),
        observations=names,
        initial_observation=initial_observation,
        variables={key: _labels(file, [name]) for key, name in zip(keys, file.before, strict=True)},
        normalise=normalise,
    )
    parents = {name for function in functions for name in function.parents}
    over = {"transition": file.after + file.observations, "observation": file.observations}
    averaged_over = frozenset(name for name in over if parents & set(over[name]))
    return with_coverage(model, Coverage(averaged_over, varied=np.column_stack(varied)))


class _Joint:
    """The product of conditional tables."""

    def __init__(self, file: Factored, factors: list[Factor], source: str, normalise: bool) -> None:
        self._file, self._factors, self._source = file, factors, source
        self._normalise = normalise
        self._rows = [
            sparse.csr_array(f.cells.to_rows().reshape(-1, file.size(f.own))) for f in factors
        ]
        self._unchecked = [np.ones(rows.shape[0], bool) for rows in self._rows]
        self._num_entries = 0

    def spread(self, given: Columns, size: int) -> tuple[Ints, Floats, Columns]:
        """Every outcome of `size` cases: its case, its probability, and the values drawn."""
        case, chance = np.arange(size), np.ones(size)
        drawn: Columns = {}
        for factor, rows, unchecked in zip(self._factors, self._rows, self._unchecked, strict=True):
            parents = {n: drawn[n] if n in drawn else given[n][case] for n in factor.parents}
            row = _flat(self._file, factor.parents, parents, len(case))
            self._check(factor, rows, distinct(row[unchecked[row]]))
            unchecked[row] = False
            entry = rows.indptr[row]
            total = int((rows.indptr[row + 1] - entry).sum())
            check_size(ENTRIES, self._num_entries + total)
            if total > len(row):
                origin, entry = gather(rows.indptr, row)
                case, chance = case[origin], chance[origin]
                drawn = {name: values[origin] for name, values in drawn.items()}
            chance = chance * rows.data[entry]
            drawn |= _columns(self._file, factor.own, rows.indices[entry])
        self._num_entries += len(case)
        return case, chance, drawn

    def _check(self, factor: Factor, rows: Any, used: Ints) -> None:
        """Only rows that can occur are checked: files leave impossible parents' rows empty."""

        def describe(at: int) -> str:
            values = _columns(self._file, factor.parents, used[at : at + 1])
            given = ", ".join(f"{n}={self._file.values[n].labels[v[0]]}" for n, v in values.items())
            kind = "initial belief" if factor.own[0] in self._file.before else "distribution"
            return (
                f"the {kind} of {factor.name}{given and f' given {given}'}, on line {factor.line},"
            )

        if len(used):
            part = rows[used]
            renormalise(part, describe, self._source, self._normalise)
            rows.data[gather(rows.indptr, used)[1]] = part.data


def _expected(
    file: Factored, function: Factor, given: Columns, transitions: Any, observation_probs: Any
) -> tuple[Floats, Bools]:
    """A reward function's expectation in each state, and whether its terms differ there."""
    size = transitions.shape[0]
    state, chance = np.arange(size), np.ones(size)
    drawn: Columns = {}
    if not set(function.parents) <= set(given):
        state, chance, landed = (
            owners(transitions.indptr),
            transitions.data,
            transitions.indices.astype(np.int64),
        )
        if set(function.parents) & set(file.observations):
            check_size(ENTRIES, np.diff(observation_probs.indptr)[landed].sum())
            origin, entry = gather(observation_probs.indptr, landed)
            state, landed = state[origin], landed[origin]
            chance = chance[origin] * observation_probs.data[entry]
            drawn = _columns(
                file, file.observations, observation_probs.indices[entry].astype(np.int64)
            )
        drawn |= _columns(file, file.after, landed)
    columns = [drawn[name] if name in drawn else given[name][state] for name in function.parents]
    terms = np.broadcast_to(function.cells.values_at(columns), len(state))
    return np.bincount(state, chance * terms, size).astype(np.float64), varies(state, terms, size)


def _columns(file: Factored, names: list[str], flat: Ints) -> Columns:
    """The values of `names` in flat indices, in which the last variable changes fastest."""
    columns = {}
    for name in reversed(names):
        flat, columns[name] = np.divmod(flat, len(file.values[name]))
    return {name: columns[name] for name in names}


def _flat(file: Factored, names: list[str], columns: Mapping[str, Ints], size: int) -> Ints:
    flat = np.zeros(size, np.int64)
    for name in names:
        flat = flat * len(file.values[name]) + columns[name]
    return flat


def _labels(file: Factored, names: list[str]) -> list[str]:
    values: list[Any] = [file.values[name].labels for name in names]
    return ["/".join(combination) or "nothing" for combination in product(*values)]
