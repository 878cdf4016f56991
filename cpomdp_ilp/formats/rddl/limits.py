"""The readers' limits. The cure for RDDL is added where it is known which horizon fits."""

from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.formats import limits


def check_size(what: str, count: float) -> None:
    try:
        limits.check_size(what, count, "")
    except TooLargeError as error:
        raise TooLargeError(str(error).removesuffix("; ")) from None
