"""The one place where a file becomes text, however it was packed and encoded."""

import codecs
import gzip
import re
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from cpomdp_ilp._util.files import PathLike, as_path
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.formats.limits import LIMITS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}encoding\s*=\s*["']([\w.-]{1,40})""")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


class LineError(CpomdpError):
    """A fault whose line is known, and whose file is not yet."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@contextmanager
def reading(path: PathLike, text: str | None = None) -> Iterator[str]:
    """The file's text, unless that is given. An error raised in its use gets the file's name."""
    file = as_path(path)
    try:
        yield _decode(_unpacked(path)) if text is None else text
    except LineError as error:
        raise CpomdpError(f"{file}, {error}") from None
    except CpomdpError as error:
        raise type(error)(f"{file}: {error}") from None


def check_version(given: object, ours: int, line: str) -> None:
    """Refuse any version but 1 to `ours`. `line` is how the file's format spells a right one."""
    if given in range(1, ours + 1):
        return
    if given is None:
        raise CpomdpError(f"it needs the line '{line}'")
    found = re.fullmatch(r"[vV]?([1-9][0-9]{0,30})(?:\.0+)*", str(given).strip())
    meant = int(found[1]) if found else 0
    if meant > ours:
        raise CpomdpError(
            f"this release reads up to version {ours}, not {meant}; upgrade cpomdp-ilp"
        )
    # The cure must not name an older version than the file's, under which it would not be read.
    start, _, usual = line.rpartition(" ")
    right = f"{start} {max(meant, int(usual))}"
    kind = "a plain number" if meant else f"a plain number from 1 to {ours}"
    raise CpomdpError(f"the version is {given!r}, and must be {kind}: {right}")


def as_number(word: str) -> float | None:
    """A plain decimal number. Python's `float` would also take "nan" and "1_0"."""
    return float(word) if _NUMBER.fullmatch(word) else None


def _unpacked(path: PathLike) -> bytes:
    parts, size = [], 0
    try:
        with as_path(path).open("rb") as raw:
            stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            while part := stream.read(1 << 22):
                parts.append(part)
                size += len(part)
                if size > LIMITS["bytes"]:
                    parts.clear()
                    raise TooLargeError(
                        f"the content passes the limit of {LIMITS['bytes']:,} bytes; "
                        "use wildcards, or a smaller model"
                    )
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise CpomdpError(f"the gzip data is damaged ({error}); pack the file again") from None
    except OSError as error:
        raise CpomdpError(f"cannot read the file ({error.strerror}); check the path") from None
    return b"".join(parts)


def _decode(data: bytes) -> str:
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:200]:
        even, odd = data[:200:2].count(0), data[1:200:2].count(0)
        encodings = ["utf-16-be" if even > odd else "utf-16-le"] if abs(even - odd) > 3 else []
    if not encodings:
        # Valid UTF-8 is almost never anything else, whatever an XML declaration says.
        declared = _DECLARED.match(data)
        encodings = ["utf-8", *([declared[1].decode()] if declared else []), "cp1252", "latin-1"]
    for encoding in encodings:
        with suppress(UnicodeError, LookupError):
            text = data.decode(encoding)
            if "\0" not in text:
                text = (
                    text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
                )
                return unicodedata.normalize("NFC", text.replace("\u2212", "-"))
    raise CpomdpError("this is not a text file, or it is damaged; save it as UTF-8 text")
