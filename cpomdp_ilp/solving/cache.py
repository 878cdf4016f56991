"""What does not depend on the bounds, and so can serve several solves of one model."""

from dataclasses import dataclass, field

from cpomdp_ilp._util.arrays import Floats2
from cpomdp_ilp.compile.layers import Dynamics
from cpomdp_ilp.point_based.value_function import ValueFunction
from cpomdp_ilp.search.column_store import Store
from cpomdp_ilp.search.proof_cache import ProofCache
from cpomdp_ilp.tree.size import Size
from cpomdp_ilp.tree.tree import Histories


@dataclass
class Cache:
    """Each part is filled in by the first solve that needs it."""

    dynamics: Dynamics | None = None
    size: Size | None = None
    unreduced: Dynamics | None = None  # if `dynamics` leaves out plans that have twins
    whole_size: Size | None = None  # of its tree
    trees: dict[bool, Histories] = field(default_factory=dict)  # by whether it is merged
    masses: Floats2 | None = None  # of the unmerged tree's nodes, for constraints on each
    store: Store | None = None
    proofs: dict[bytes, ProofCache] | None = None  # about the store's subproblems, if wanted
    values: ValueFunction | None = None  # of plan graphs
    #: Plan graphs of a problem that began so many steps before this one.
    earlier: tuple[ValueFunction, int] | None = None
    randomised: ProofCache = field(default_factory=ProofCache)
