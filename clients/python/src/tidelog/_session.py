"""Sends requests, and tries them again, for both clients.

The shared code is written as coroutines over a `Transport`. The blocking transport never suspends,
so the sync client runs them to their end in one step, with no event loop.
"""

import json
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import httpx

from ._daemon import Daemon
from ._errors import ClosedError, ConnectionError, OutcomeUnknownError, TidelogError
from ._http import Endpoint, Request, refusal
from ._retry import Backoff, may_have_applied, settles

T = TypeVar("T")


class Channel(Protocol):
    """One subscription's own connection, which may be opened again."""

    @property
    def is_closed(self) -> bool: ...

    async def open(self, request: Request) -> httpx.Response:
        """The response has been read unless its status is 200."""

    async def read(self) -> bytes:
        """The next part of the body, which is empty at its end."""

    async def sleep(self, seconds: float) -> None: ...

    async def disconnect(self) -> None: ...

    async def close(self) -> None:
        """Makes the call that is waiting, and every later one, raise `ClosedError`."""


class Transport(Protocol):
    is_blocking: bool

    async def send(self, request: Request) -> httpx.Response: ...

    async def sleep(self, seconds: float) -> None: ...

    def channel(self) -> Channel: ...

    async def close(self) -> None: ...


class Session:
    def __init__(
        self,
        endpoint: Endpoint,
        transport: Transport,
        retry_time: float,
        daemon: Daemon | None = None,
    ) -> None:
        self.endpoint = endpoint
        self.transport = transport
        self.retry_time = retry_time
        self.channels: set[Channel] = set()
        self._daemon = daemon
        self._is_closed = False

    def check_open(self) -> None:
        if self._is_closed:
            raise ClosedError("the client is closed")

    async def attempt(self, request: Request, decode: Callable[[httpx.Response], T]) -> T:
        self.check_open()
        try:
            response = await self.transport.send(request)
        except httpx.RequestError as error:
            raise self.endpoint.unreachable(error) from error
        if response.status_code != 200:
            raise refusal(response)
        try:
            return decode(response)
        except json.JSONDecodeError as error:
            # A proxy that gives no length can cut an answer short with no other sign.
            raise ConnectionError(
                f"the answer from {self.endpoint.url} is not whole JSON"
            ) from error
        except (ValueError, LookupError, TypeError) as error:
            raise TidelogError(f"the answer from {self.endpoint.url} is not Tidelog's") from error
        except RecursionError:
            raise TidelogError(
                "the answer nests too deep for Python; give a proof a `depth`"
            ) from None

    def delay(self, backoff: Backoff, error: TidelogError) -> float:
        """The wait before the next attempt. Raises if there is to be none."""
        if isinstance(error, ConnectionError):
            self.check_open()
            if self._daemon and (how := self._daemon.ending()):
                raise ConnectionError(f"the private daemon has ended: {how}") from error
        seconds = backoff.delay(error)
        if seconds is None:
            raise error
        return seconds

    async def read(self, request: Request, decode: Callable[[httpx.Response], T]) -> T:
        backoff = Backoff(self.retry_time)
        while True:
            try:
                return await self.attempt(request, decode)
            except TidelogError as error:
                seconds = self.delay(backoff, error)
            await self.transport.sleep(seconds)

    async def write(self, request: Request, id: str | None, decode: Callable[[Any], T]) -> T:
        """For a request that has no further effect when it is sent again."""
        backoff, is_uncertain = Backoff(self.retry_time), False
        try:
            while True:
                try:
                    return await self.attempt(request, lambda response: decode(response.json()))
                except TidelogError as error:
                    is_uncertain |= may_have_applied(error)
                    seconds = self.delay(backoff, error)
                await self.transport.sleep(seconds)
        except TidelogError as error:
            if is_uncertain and not settles(error):
                advice = f"; send it again with id={id!r}" if id else ""
                message = f"the write may or may not have been applied{advice}: {error}"
                raise OutcomeUnknownError(message, id) from error
            raise

    async def close(self) -> None:
        self._is_closed = True
        try:
            for channel in self.channels.copy():
                await channel.close()
            await self.transport.close()
        finally:
            if self._daemon:
                await self._daemon.stop(self.transport.sleep)
