"""Reads whole versions from one connection's change log."""

import json
from collections import deque

from ._changes import Change, decode_change
from ._errors import TidelogError, decode_error
from ._results import Version


class StreamParser:
    def __init__(self) -> None:
        self._lines: deque[bytes] = deque()
        self._unfinished: list[bytes] = []
        self._changes: list[Change] = []
        self._is_snapshot = False

    @property
    def is_within_version(self) -> bool:
        return self._is_snapshot or bool(self._changes)

    def push(self, chunk: bytes) -> None:
        # Only this byte ends a line. A string may hold U+2028, at which httpx would split.
        *lines, rest = chunk.split(b"\n")
        if lines:
            lines[0] = b"".join([*self._unfinished, lines[0]])
            self._lines.extend(lines)
            self._unfinished.clear()
        self._unfinished.append(rest)

    def pop(self) -> Version | None:
        """The next version, if all of it has come. A heartbeat is one with no changes."""
        try:
            while self._lines:
                if version := self._read(self._lines.popleft()):
                    return version
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            raise TidelogError(f"cannot read a line of the subscription: {error!r}") from error
        return None

    def _read(self, line: bytes) -> Version | None:
        entry = json.loads(line.decode())
        match entry["op"]:
            case "insert" | "retract":
                self._changes.append(decode_change(entry))
            case "begin":
                self._is_snapshot = entry.get("snapshot", False)
            case "heartbeat" if self.is_within_version:
                pass
            case "commit" | "heartbeat":
                warnings = entry.get("warnings", [])
                version = Version(entry["version"], self._is_snapshot, self._changes, warnings)
                self._changes, self._is_snapshot = [], False
                return version
            case "error":
                raise decode_error(entry)
            case unknown:
                raise ValueError(f"unknown op {unknown!r}")
        return None
