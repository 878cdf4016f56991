"""How far a file's probabilities may be from summing to 1."""

import warnings
from collections.abc import Callable
from typing import Any

from cpomdp_ilp.errors import CpomdpWarning
from cpomdp_ilp.inputs.tables import normalise_rows

# Both are relative to 1. A row that passes is scaled, so no error grows with the horizon.
ACCEPTED, SILENT = 1e-3, 1e-5


def renormalise(
    matrix: Any, describe: Callable[[int], str], source: str, normalise: bool | None = None
) -> None:
    """Scale the rows of a CSR `matrix` in place, with one warning if any was far off.

    `normalise` is the user's option, or None where the reader has none.
    """
    row, total = normalise_rows(matrix, describe, tolerance=ACCEPTED, normalise=normalise)
    if not normalise and abs(total - 1) > SILENT + 1e-12:
        message = f"{source}: {describe(row)} sums to {total:.9g}; rows were scaled to sum to 1"
        warnings.warn(message, CpomdpWarning, stacklevel=2)
