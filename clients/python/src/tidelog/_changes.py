"""Changes to stored facts, for a transaction or for a query to assume."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

from ._values import GivenRow, Row, decode_row, encode, encode_row


class Change(NamedTuple):
    """A row that comes or goes."""

    op: Literal["insert", "retract"]
    relation: str
    row: Row


GivenChanges: TypeAlias = "Changes | Iterable[tuple[str, str, GivenRow]]"
Key: TypeAlias = int | str | Sequence[int | str]


class Changes:
    """Changes in order. Each is copied as it is added, and a call that raises adds none."""

    def __init__(self) -> None:
        self._encoded: list[dict[str, Any]] = []

    def insert(self, relation: str, *rows: GivenRow) -> None:
        """Adds facts."""
        self.extend(("insert", relation, row) for row in rows)

    def retract(self, relation: str, *rows: GivenRow) -> None:
        """Removes facts."""
        self.extend(("retract", relation, row) for row in rows)

    def upsert(self, relation: str, row: GivenRow, key: Key) -> None:
        """Adds a fact in place of those that agree with it in `key`: positions from 0, or names."""
        key = [key] if isinstance(key, int | str) else list(key)
        self._add([{"op": "upsert", "relation": relation, "row": encode_row(row), "key": key}])

    def retract_matching(self, pattern: str, *params: object, where: str | None = None) -> None:
        """Removes the facts that match a pattern, such as `login($1, T)`, and the goal `where`."""
        change = {"op": "retract", "fact": pattern, "params": encode(params)}
        self._add([change if where is None else {**change, "where": where}])

    def extend(self, changes: GivenChanges) -> None:
        """Adds other changes, such as a receipt's `inverse` or a version's `changes`."""
        self._add(encode_changes(changes))

    def _add(self, encoded: list[dict[str, Any]]) -> None:
        self._encoded += encoded


def encode_changes(changes: GivenChanges) -> list[dict[str, Any]]:
    if isinstance(changes, Changes):
        return list(changes._encoded)
    return [{"op": op, "relation": name, "row": encode_row(row)} for op, name, row in changes]


def decode_change(body: Mapping[str, Any]) -> Change:
    return Change(body["op"], body["relation"], decode_row(body["row"]))
