"""Making and saving figures, with no window and no global state."""

import io
import warnings
from typing import Any

from cpomdp_ilp._util.files import PathLike, as_path, replacing
from cpomdp_ilp._util.text import printable
from cpomdp_ilp.errors import CpomdpError, missing_extra

FORMATS = ("png", "svg", "pdf")


def new_figure(width: float, height: float) -> tuple[Any, Any]:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise missing_extra("drawing", "plot") from None
    figure = Figure((width, height), layout="constrained")
    # Without pyplot, this is what makes a notebook show the figure.
    vars(figure)["_repr_png_"] = _Picture(figure)
    return figure, figure.add_subplot()


def literal(text: object) -> str:
    """`text` with matplotlib's mathematics turned off."""
    return printable(text).replace("$", r"\$")


def quoted(text: str) -> str:
    """`text` as it can stand in a string of the DOT language."""
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")


def format_of(path: PathLike, others: tuple[str, ...] = ()) -> str:
    kind = as_path(path).suffix.lower().removeprefix(".")
    if kind not in FORMATS + others:
        endings = ", ".join(f".{ending}" for ending in FORMATS + others)
        raise CpomdpError(
            f"cannot tell a format from {str(path)!r}; end the name in one of {endings}"
        )
    return kind


def check_picture(path: PathLike) -> None:
    """Raise now what drawing to `path` would raise for its format, or for want of matplotlib."""
    format_of(path)
    new_figure(1, 1)


def saved(figure: Any, path: PathLike | None) -> Any:
    if path is not None:
        picture = _Picture(figure)(format_of(path))
        with replacing(path, binary=True) as stream:
            stream.write(picture)
    return figure


class _Picture:
    def __init__(self, figure: Any) -> None:
        self._figure = figure

    def __call__(self, kind: str = "png") -> bytes:
        from matplotlib import rc_context

        buffer = io.BytesIO()
        with rc_context({"svg.fonttype": "none", "svg.hashsalt": "0"}), warnings.catch_warnings():
            warnings.filterwarnings("ignore" if kind == "svg" else "once", "Glyph .* missing")
            self._figure.savefig(
                buffer, format=kind, dpi=130, metadata={"Date": None} if kind == "svg" else None
            )
        return buffer.getvalue()
