"""What the mirrors of both clients share: the rows, and how they follow a feed."""

import logging
import threading
from collections.abc import Callable, Iterator
from typing import Any

from ._errors import ClosedError, FutureVersionError, VersionGoneError
from ._feed import Feed
from ._results import Version
from ._values import GivenRow, Row, decode_row, encode_row, identity

# A version that changes no row is known only from a heartbeat, so this bounds `wait_for`.
HEARTBEAT = 0.1

_logger = logging.getLogger("tidelog")


class Replica:
    """A view's rows. The thread or task that follows the feed holds this, and not the mirror."""

    def __init__(self, feed: Feed, notify: Callable[[], None] = lambda: None) -> None:
        self.feed = feed
        self.changed = threading.Condition()
        self.version = -1
        self.rows: dict[Any, Row] = {}
        self._fault: Exception | None = None
        self._notify = notify

    def check(self) -> None:
        if self._fault:
            raise self._fault.with_traceback(None)
        if self.feed.is_closed:
            raise ClosedError("the mirror is closed")

    def has_reached(self, version: int) -> bool:
        self.check()
        return self.version >= version

    async def start(self) -> None:
        try:
            self._apply(await self.feed.advance())
        except BaseException:
            await self.feed.close()
            raise

    async def follow(self) -> None:
        try:
            while True:
                try:
                    self._apply(await self.feed.advance())
                except (VersionGoneError, FutureVersionError):
                    if self.feed.version is None:
                        raise
                    self.feed.start_over()
        except ClosedError:
            pass
        except Exception as error:
            self._fault = error
        finally:
            await self.feed.close()
            with self.changed:
                self.rows = {}
                self.changed.notify_all()
            self._notify()

    def _apply(self, version: Version) -> None:
        with self.changed:
            if version.snapshot:
                self.rows = {}
            for op, _, row in version.changes:
                if op == "insert":
                    self.rows[identity(row)] = row
                else:
                    del self.rows[identity(row)]
            self.version = version.version
            self.changed.notify_all()
        self._notify()
        for warning in version.warnings:
            _logger.warning("%s", warning)


class BaseMirror:
    def __init__(self, replica: Replica) -> None:
        self._replica = replica

    def read(self) -> tuple[int, list[Row]]:
        """A version, and a copy of the rows at it, in no order."""
        with self._lock():
            self._replica.check()
            return self._replica.version, list(self._replica.rows.values())

    @property
    def rows(self) -> list[Row]:
        """A copy of the rows of one whole version, in no order."""
        return self.read()[1]

    @property
    def version(self) -> int:
        """The latest version that the rows are known to be those of."""
        with self._lock():
            self._replica.check()
            return self._replica.version

    def __contains__(self, row: GivenRow) -> bool:
        encoded = encode_row(row)
        if isinstance(encoded, dict):
            raise TypeError("a mirror's row is a tuple or a list")
        key = identity(decode_row(encoded))
        with self._lock():
            self._replica.check()
            return key in self._replica.rows

    def __len__(self) -> int:
        with self._lock():
            self._replica.check()
            return len(self._replica.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def _lock(self) -> threading.Condition:
        self._replica.feed.check_process()
        return self._replica.changed
