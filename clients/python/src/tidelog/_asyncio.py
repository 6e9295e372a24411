"""The transport of the asyncio client."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import IO, Any, TypeVar

import httpx

from ._errors import ClosedError
from ._http import Endpoint, Request

T = TypeVar("T")

_CHUNK_BYTES = 1 << 18
# More wait their turn here, since httpx's pool takes time in the square of its queue.
_MOST_REQUESTS = 32


def _build(endpoint: Endpoint, request: Request) -> httpx.Request:
    body = request.body
    return endpoint.build(request, body if isinstance(body, bytes) else _chunks(body))


async def _chunks(file: IO[bytes]) -> AsyncIterator[bytes]:
    while chunk := file.read(_CHUNK_BYTES):
        yield chunk


class AsyncTransport:
    is_blocking = False

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._pool = httpx.AsyncClient(**endpoint.client_options())
        self._turns = asyncio.Semaphore(_MOST_REQUESTS)

    async def send(self, request: Request) -> httpx.Response:
        async with self._turns:
            if self._pool.is_closed:
                raise ClosedError("the client is closed")
            return await self._pool.send(_build(self._endpoint, request))

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    def channel(self) -> "AsyncChannel":
        return AsyncChannel(self._endpoint)

    async def close(self) -> None:
        await self._pool.aclose()


class AsyncChannel:
    """One task reads it, and any may close it."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self.is_closed = False
        self._waiting: asyncio.Task[Any] | None = None
        self._client: httpx.AsyncClient | None = None
        self._chunks: AsyncIterator[bytes] | None = None

    async def open(self, request: Request) -> httpx.Response:
        async def open() -> httpx.Response:
            self._client = httpx.AsyncClient(**self._endpoint.client_options())
            response = await self._client.send(_build(self._endpoint, request), stream=True)
            if response.status_code == 200:
                self._chunks = response.aiter_bytes()
            else:
                await response.aread()
            return response

        return await self._until_closed(open)

    async def read(self) -> bytes:
        async def read() -> bytes:
            return await anext(self._chunks, b"") if self._chunks else b""

        return await self._until_closed(read)

    async def sleep(self, seconds: float) -> None:
        await self._until_closed(lambda: asyncio.sleep(seconds))

    async def _until_closed(self, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        """Runs it as a task of its own, which `close` can cancel without cancelling the reader."""
        if not self.is_closed:
            self._waiting = task = asyncio.create_task(work())
            await asyncio.wait([task])
            if not task.cancelled():
                return task.result()
        raise ClosedError("the subscription is closed")

    async def disconnect(self) -> None:
        if task := self._waiting:
            # Again and again, since anyio may swallow a cancellation while it connects.
            while task.cancel():
                await asyncio.wait([task], timeout=0.05)
            if not task.cancelled():
                task.exception()  # Marks it as seen.
        client, self._client, self._chunks, self._waiting = self._client, None, None, None
        if client:
            await client.aclose()

    async def close(self) -> None:
        self.is_closed = True
        await self.disconnect()
