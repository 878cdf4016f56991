"""Finished rows, kept in a file as they arrive so that a rerun can skip them."""

import json
import os
from contextlib import suppress
from typing import Any

from cpomdp_ilp._util.files import PathLike, as_path, cannot_write, replacing
from cpomdp_ilp.errors import CpomdpError

Record = dict[str, Any]
_HEADER = {"format": "cpomdp-ilp checkpoint", "version": 1}


class Journal:
    """JSON lines: a header, then one record a line. With no path, nothing is kept."""

    def __init__(self, path: PathLike | None) -> None:
        self._path = None if path is None else as_path(path)
        self.records: dict[str, Record] = {}
        self._torn = False
        if self._path is None:
            return
        try:
            content = self._path.read_bytes() if self._path.exists() else b""
        except OSError as error:
            raise CpomdpError(f"cannot read {path} ({error.strerror}); name another file") from None
        if not content:
            with replacing(self._path) as stream:
                stream.write(json.dumps(_HEADER) + "\n")
            return
        header, *records = map(_parsed, content.split(b"\n"))
        if header != _HEADER:
            raise CpomdpError(
                f"{path} is no checkpoint of version {_HEADER['version']}, and was left as it is; "
                "name another file"
            )
        self.records = {record["key"]: record for record in records if "key" in record}
        self._torn = not content.endswith(b"\n")

    def add(self, record: Record) -> None:
        """Keep `record` under its key. If it is marked `retry`, only until this run ends."""
        self.records[record["key"]] = record
        if self._path is None or record.get("retry"):
            return
        try:
            with self._path.open("a", encoding="utf-8") as stream:
                stream.write("\n" * self._torn + json.dumps(record) + "\n")
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise cannot_write(self._path, error) from None
        self._torn = False


def _parsed(line: bytes) -> Record:
    """A line that a crash cut short counts as empty, so that its row is computed again."""
    with suppress(ValueError):
        if isinstance(record := json.loads(line), dict):
            return record
    return {}
