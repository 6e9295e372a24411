"""Which failures are tried again, when, and what they leave unknown about a write."""

import random
import ssl
import time

import httpx

from ._errors import ClosedError, ConnectionError, TidelogError

_TRANSIENT = {"unavailable", "shutting_down", "too_many", "program_changed", "slow_subscriber"}
# The daemon gives these only once it has found that the id is new.
_AFTER_ID_LOOKUP = {"version_conflict", "constraint_violated", "limit_exceeded"}
_FIRST_DELAY = 0.02
_LONGEST_DELAY = 1.0


class Backoff:
    """The waits between attempts, for `seconds` from the first failure."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._deadline: float | None = None
        self._delay = _FIRST_DELAY

    def delay(self, error: TidelogError) -> float | None:
        """How long to wait before the next attempt, or `None` if there is to be none."""
        now = time.monotonic()
        if self._deadline is None:
            self._deadline = now + self._seconds
        if now >= self._deadline or not _is_transient(error):
            return None
        self._delay = min(2 * self._delay, _LONGEST_DELAY)
        return min(random.uniform(0.5, 1) * self._delay, self._deadline - now)


def _is_transient(error: TidelogError) -> bool:
    if not isinstance(error, ConnectionError):
        return error.code in _TRANSIENT
    cause: BaseException | None = error
    while cause and not isinstance(cause, ssl.SSLCertVerificationError):
        cause = cause.__cause__ or cause.__context__
    return cause is None


def may_have_applied(error: TidelogError) -> bool:
    """Whether a write that failed so may have been applied all the same."""
    if error.code is not None:
        return error.code == "internal"
    if error.status is not None:
        return not 300 <= error.status < 500
    unsent = httpx.ConnectError | httpx.ConnectTimeout | httpx.ProxyError
    return not isinstance(error, ClosedError) and not isinstance(error.__cause__, unsent)


def settles(error: TidelogError) -> bool:
    """Whether this refusal shows that no earlier attempt with the same id was applied."""
    return error.code in _AFTER_ID_LOOKUP
