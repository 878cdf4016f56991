"""The outcome of a comparison of solvers."""

from dataclasses import asdict, dataclass
from itertools import permutations
from typing import Any

from cpomdp_ilp.studies.table import Table

#: The backend of a row that holds the user's own policy.
GIVEN = "policy"


@dataclass(frozen=True)
class Row:
    """One method on one instance. What does not apply, or is infinite, is None.

    `status` is a result's, or "error" if the solver is missing, crashed or refused; `note`
    then says why. That of a user's own policy is "fits" or "does not fit". `trace` holds (seconds,
    value, bound).
    """

    instance: str
    method: str
    backend: str
    formulation: str | None
    presolve: bool
    warm_start: bool
    epsilon: float | None
    minimize: bool
    rounding: float
    status: str = "error"
    limit: str | None = None
    value: float | None = None
    bound: float | None = None
    gap: float | None = None
    usage: tuple[float, ...] | None = None
    num_variables: int | None = None
    num_variables_left: int | None = None
    build_time: float | None = None
    presolve_time: float | None = None
    warm_start_time: float | None = None
    solve_time: float | None = None
    check_time: float | None = None
    total_time: float | None = None
    version: str | None = None
    overruled: bool = False
    note: str = ""
    trace: tuple[tuple[float, float | None, float | None], ...] = ()


class Comparison(Table[Row]):
    """A row for each instance and method.

    It is a sequence of `Row`, which `rows` also holds. `is_complete` is False after Ctrl-C.
    """

    _FORMAT = "cpomdp-ilp comparison"

    @property
    def disagreements(self) -> list[str]:
        """Every case in which a plan that fits contradicts what some solver claimed to prove."""
        found = [
            f"on {row.instance}, {row.method} claimed a bound that a plan beats"
            for row in self.rows
            if row.overruled
        ]
        for rows in self.by_instance().values():
            for finder, prover in permutations(rows, 2):
                if finder.value is None or finder.status == "does not fit":
                    continue
                # A proof for small or deterministic policies does not hold for others.
                is_larger = finder.backend == GIVEN and finder.limit is not None
                if not is_larger and _contradicts(finder.value, finder.rounding, prover):
                    claim = (
                        "infeasibility" if prover.bound is None else f"the bound {prover.bound:.9g}"
                    )
                    found.append(
                        f"on {finder.instance}, {finder.method} has a plan of value "
                        f"{finder.value:.9g}, but {prover.method} proved {claim}"
                    )
        return found

    def by_instance(self) -> dict[str, list[Row]]:
        """Group the rows.

        Returns:
            The rows of each instance, under its name.
        """
        groups: dict[str, list[Row]] = {}
        for row in self.rows:
            groups.setdefault(row.instance, []).append(row)
        return groups

    def _gains(self) -> list[float | None]:
        """How much better each row's value is than that of the instance's first FPTAS row."""
        baselines = {r.instance: r.value for r in reversed(self.rows) if r.backend == "fptas"}
        gains: list[float | None] = []
        for row in self.rows:
            base, sign = baselines.get(row.instance), -1 if row.minimize else 1
            gains.append(
                round(sign * (row.value - base) / abs(base), 12) + 0.0
                if base and row.value is not None
                else None
            )
        return gains

    def _records(self) -> list[dict[str, Any]]:
        pairs = zip(self.rows, self._gains(), strict=True)
        return [asdict(row) | {"gain_over_fptas": gain} for row, gain in pairs]

    def _shown(self) -> list[dict[str, object]]:
        def short(number: float | None, form: str) -> str | None:
            return None if number is None else format(number, form)

        return [
            {
                "instance": row.instance,
                "method": row.method,
                "status": f"{row.status} ({row.limit})" if row.limit else row.status,
                "value": row.value,
                "bound": row.bound,
                "gap": short(row.gap, ".1e"),
                "usage": row.usage,
                "vs fptas": short(gain, "+.2%"),
                "variables": short(row.num_variables_left, ","),
                "build s": short(row.build_time, ".3f"),
                "presolve s": short(row.presolve_time, ".3f"),
                "start s": short(row.warm_start_time, ".3f"),
                "solve s": short(row.solve_time, ".3f"),
                "version": row.version,
            }
            for row, gain in zip(self.rows, self._gains(), strict=True)
        ]

    def _footnotes(self) -> list[str]:
        notes = [f"{row.instance}, {row.method}: {row.note}" for row in self.rows if row.note]
        return notes + super()._footnotes()

    def _alarms(self) -> list[str]:
        return [f"!!! DISAGREEMENT: {case}" for case in self.disagreements]


def _contradicts(value: float, rounding: float, prover: Row) -> bool:
    if prover.bound is None:
        return prover.status == "infeasible"
    lead = prover.bound - value if prover.minimize else value - prover.bound
    return lead > 2 * max(rounding, prover.rounding)
