"""What a simulation and a certification return."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cpomdp_ilp._util.text import finite, printable
from cpomdp_ilp.core.status import Limit


class Estimate(NamedTuple):
    """A mean over the runs, and its confidence interval."""

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.mean:.6g}  [{self.low:.6g}, {self.high:.6g}]"


@dataclass(frozen=True)
class Simulation:
    """Failure rates have exact (Clopper–Pearson) intervals, and the other means normal ones.

    With no horizon, `cut_short` runs could still earn or use something after `max_steps`. The means
    count what they had by then, and the intervals widen to cover all that might have followed.

    In a simulator, `missing_edges` runs met an observation for which the policy has no edge. They
    end there, and count as failed. `limit` says what stopped the simulation early, if anything did.
    """

    value: Estimate
    usage: tuple[Estimate, ...]
    constraint_names: tuple[str, ...]
    runs: int
    confidence: float
    cut_short: int = 0
    missing_edges: int = 0
    limit: Limit | None = None

    def __str__(self) -> str:
        rows = [("value", self.value), *zip(self.constraint_names, self.usage, strict=True)]
        lines = [f"{printable(name):<9} {estimate}" for name, estimate in rows]
        if self.cut_short:
            lines.append(
                f"{self.cut_short:,} runs were cut short, so the intervals are wider; "
                "raise max_steps"
            )
        if self.missing_edges:
            lines.append(
                f"{self.missing_edges:,} runs met an observation for which the policy has no edge, "
                "and count as failed"
            )
        runs = f"{self.runs:,} runs" + f" (stopped by: {self.limit})" * bool(self.limit)
        return "\n".join([f"{runs}, {100 * self.confidence:g}% intervals", *lines])


@dataclass(frozen=True)
class Certificate:
    """What `certify` found in the simulator.

    Attributes:
        holds: Whether a policy passed the test.
        confidence: A policy that breaks a bound passes with a probability of at most 1 minus this.
        bounds: Those that were asked for.
        simulation: The test that passed, or else the last runs of `candidate`, if it had any. The
            intervals of penalties are empirical Bernstein bounds.
        total_runs: Those for tuning and those for tests.
        policies_tested: How many tests were made.
        reason: Why no policy passed.
        runs_needed: Then about the `max_runs` that a test would need. None if no policy that was
            found seems to be within the bounds.
        candidate: Then the most promising policy. It is not certified.
    """

    holds: bool
    confidence: float
    bounds: tuple[float, ...]
    simulation: Simulation | None
    total_runs: int
    policies_tested: int
    reason: str = ""
    runs_needed: int | None = None
    candidate: Any = field(default=None, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Describe the certificate, without its candidate.

        Returns:
            Data that is ready for JSON. An estimate is a list of its mean, low and high.
        """
        found = {k: v for k, v in vars(self).items() if k not in ("simulation", "candidate")}
        if own := self.simulation:
            value, *usage = ([*map(finite, estimate)] for estimate in (own.value, *own.usage))
            found |= {"runs": own.runs, "value": value, "usage": usage}
        return found | {"bounds": list(self.bounds)}

    def __str__(self) -> str:
        verdict = f"not certified: {self.reason}"
        if self.holds and self.simulation:
            pairs = zip(self.simulation.constraint_names, self.bounds, strict=True)
            limits = " and ".join(f"{printable(name)} <= {bound:g}" for name, bound in pairs)
            verdict = f"certified with {100 * self.confidence:g}% confidence: {limits}"
        return f"{verdict}\n{self.simulation}" if self.simulation else verdict
