"""Makes the shared calls into methods of the clients, with their types and documentation."""

import functools
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, TypeVar

from ._blocking import run
from ._session import Session

P = ParamSpec("P")
T = TypeVar("T")


class BaseClient:
    def __init__(self, session: Session) -> None:
        self._session = session

    @property
    def url(self) -> str:
        """Where the daemon listens."""
        return self._session.endpoint.url

    @property
    def token(self) -> str | None:
        """The token that is sent. With `url`, it lets another client reach a private daemon."""
        return self._session.endpoint.token

    def __repr__(self) -> str:
        return f"<tidelog.{type(self).__name__} {self.url}>"


def blocking(
    call: Callable[Concatenate[Session, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[BaseClient, P], T]:
    def method(self: BaseClient, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return run(call(self._session, *args, **kwargs))

    functools.update_wrapper(method, call)
    return method


def awaitable(
    call: Callable[Concatenate[Session, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[BaseClient, P], Coroutine[Any, Any, T]]:
    async def method(self: BaseClient, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await call(self._session, *args, **kwargs)

    functools.update_wrapper(method, call)
    return method
