"""What the transactions of both clients share."""

from typing import Any

from ._changes import Changes
from ._requests import commit, id_or_new
from ._results import Receipt
from ._session import Session


class BaseTransaction(Changes):
    id: str
    """It is known from the start, so that a commit that was interrupted can be sent again."""

    def __init__(
        self, session: Session, id: str | None, if_version: int | None, dry_run: bool, inverse: bool
    ) -> None:
        super().__init__()
        self.id = id_or_new(id)
        self._session = session
        self._if_version, self._dry_run, self._inverse = if_version, dry_run, inverse
        self._state = "new"
        self._receipt: Receipt | None = None

    @property
    def receipt(self) -> Receipt:
        """The daemon's answer, once the block has ended."""
        if self._receipt is None:
            raise RuntimeError("the transaction has not been committed")
        return self._receipt

    def _add(self, encoded: list[dict[str, Any]]) -> None:
        if self._state != "open":
            raise RuntimeError("a transaction takes changes only inside its `with` block")
        super()._add(encoded)

    def _begin(self) -> None:
        if self._state != "new":
            raise RuntimeError("a transaction is used once")
        self._state = "open"

    async def _end(self, has_raised: bool) -> None:
        self._state = "ended"
        if not has_raised:
            self._receipt = await commit(
                self._session,
                self,
                id=self.id,
                if_version=self._if_version,
                dry_run=self._dry_run,
                inverse=self._inverse,
            )
