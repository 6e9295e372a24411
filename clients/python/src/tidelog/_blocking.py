"""The transport of the sync client. Its coroutines block, and never suspend."""

import os
import socket
import threading
import time
from collections.abc import Coroutine, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import httpx

from ._errors import ClosedError
from ._http import Endpoint, Request

T = TypeVar("T")

_CHUNK_BYTES = 1 << 18


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine that awaits only this module's."""
    try:
        coroutine.send(None)
    except StopIteration as end:
        return cast(T, end.value)
    coroutine.close()
    raise RuntimeError("a call of the sync client was suspended")


async def sleep(seconds: float) -> None:
    time.sleep(seconds)


def _build(endpoint: Endpoint, request: Request) -> httpx.Request:
    if isinstance(request.body, bytes):
        return endpoint.build(request, request.body)
    return endpoint.build(request, iter(partial(request.body.read, _CHUNK_BYTES), b""))


class BlockingTransport:
    is_blocking = True

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        # By process: after a fork, a shared connection would give one the other's answers.
        self._pools: dict[int, httpx.Client] = {}

    async def send(self, request: Request) -> httpx.Response:
        pool = self._pools.get(os.getpid()) or self._pools.setdefault(
            os.getpid(), httpx.Client(**self._endpoint.client_options())
        )
        return pool.send(_build(self._endpoint, request))

    async def sleep(self, seconds: float) -> None:
        await sleep(seconds)

    def channel(self) -> "BlockingChannel":
        return BlockingChannel(self._endpoint)

    async def close(self) -> None:
        if pool := self._pools.pop(os.getpid(), None):
            pool.close()


class BlockingChannel:
    """One thread reads it, and any may close it."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._process = os.getpid()
        self._closed = threading.Event()
        # Held while the connection is in use.
        self._lock = threading.Lock()
        self._client: httpx.Client | None = None
        self._socket: socket.socket | None = None
        self._chunks: Iterator[bytes] = iter(())

    @property
    def is_closed(self) -> bool:
        return self._closed.is_set()

    async def open(self, request: Request) -> httpx.Response:
        with self._lock:
            self._check_open()
            self._client = httpx.Client(**self._endpoint.client_options())
            built = _build(self._endpoint, request)
            built.extensions["trace"] = self._trace
            response = self._client.send(built, stream=True)
            if response.status_code == 200:
                self._chunks = response.iter_bytes()
            else:
                response.read()
            return response

    def _trace(self, event: str, details: dict[str, Any]) -> None:
        if event.endswith(".connect_tcp.complete"):
            # A duplicate, because TLS takes the original over.
            self._socket = details["return_value"].get_extra_info("socket").dup()
            if self.is_closed:
                self._interrupt()

    async def read(self) -> bytes:
        with self._lock:
            self._check_open()
            return next(self._chunks, b"")

    async def sleep(self, seconds: float) -> None:
        self._closed.wait(seconds)
        self._check_open()

    async def disconnect(self) -> None:
        with self._lock:
            self._release()

    async def close(self) -> None:
        self._closed.set()
        if os.getpid() != self._process:
            return
        self._interrupt()
        # A reader that holds the lock is about to fail, and then disconnects.
        if self._lock.acquire(blocking=False):
            try:
                self._release()
            finally:
                self._lock.release()

    def _interrupt(self) -> None:
        """Wakes a thread that is reading, which closing the socket would not."""
        if connection := self._socket:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def _release(self) -> None:
        for held in (self._client, self._socket):
            if held:
                held.close()
        self._client, self._socket, self._chunks = None, None, iter(())

    def _check_open(self) -> None:
        if self.is_closed:
            raise ClosedError("the subscription is closed")
