"""Where the daemon is, how httpx is set up to reach it, and what its failures mean."""

import ipaddress
import os
import ssl
from collections.abc import AsyncIterable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import IO, Any, TypeAlias

import httpx

from ._errors import ConnectionError, TidelogError, decode_error

StrPath: TypeAlias = str | os.PathLike[str]

DEFAULT_URL = "http://127.0.0.1:7646"
# Longer than the daemon's own limit for a query, whose error says more.
TIMEOUT = 90.0
RETRY_TIME = 30.0
_CONNECT_TIMEOUT = 5.0


@dataclass(frozen=True)
class Request:
    """`params` that are `None` are left out. `timeout` is time that the daemon is allowed."""

    method: str
    path: str
    params: Mapping[str, str | int | float | None] = field(default_factory=dict)
    body: bytes | IO[bytes] = b""
    timeout: float | None = None


class Endpoint:
    def __init__(
        self, url: str | None, token: str | None, timeout: float | None, cacert: StrPath | None
    ) -> None:
        url = os.environ.get("TIDELOG_URL") or DEFAULT_URL if url is None else url
        self.token = os.environ.get("TIDELOG_TOKEN") if token is None else token
        self.timeout = timeout
        try:
            self._url = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL as error:
            raise ValueError(f"the URL is invalid: {error}") from None
        if self._url.scheme not in ("http", "https") or not self._url.host or self._url.query:
            raise ValueError(f"a daemon's URL is like {DEFAULT_URL}, perhaps with a path")
        if self._url.userinfo:
            raise ValueError("a daemon's URL has no user or password; pass `token`")
        if not all("!" <= char <= "~" for char in self.token or ""):
            raise ValueError("a token is printable ASCII, with no space or line break")
        if timeout is not None and not 0 < timeout < float("inf"):
            raise ValueError("`timeout` is a positive number of seconds, or None")
        self.url = str(self._url).rstrip("/")
        self._tls = self._tls_context(cacert or os.environ.get("TIDELOG_CACERT"))

    def _tls_context(self, cacert: StrPath | None) -> ssl.SSLContext:
        if self._url.scheme == "http":
            # It is not used, and loading the public authorities is slow.
            return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        return ssl.create_default_context(cafile=cacert) if cacert else httpx.create_ssl_context()

    def client_options(self) -> dict[str, Any]:
        return {
            "verify": self._tls,
            "trust_env": not _is_loopback(self._url.host),
            "limits": httpx.Limits(max_connections=None, max_keepalive_connections=None),
        }

    def build(
        self, request: Request, content: bytes | Iterable[bytes] | AsyncIterable[bytes]
    ) -> httpx.Request:
        headers = {"authorization": f"Bearer {self.token}"} if self.token else {}
        if not isinstance(request.body, bytes):
            headers["content-length"] = str(request.body.seek(0, os.SEEK_END))
            request.body.seek(0)
        timeout = httpx.Timeout(
            self.timeout,
            connect=min(self.timeout or _CONNECT_TIMEOUT, _CONNECT_TIMEOUT),
            read=self.timeout and self.timeout + max(request.timeout or 0, 0),
        )
        params = {name: value for name, value in request.params.items() if value is not None}
        try:
            url = httpx.URL(self.url + request.path, params=params)
        except httpx.InvalidURL as error:
            raise ValueError(f"the arguments do not fit in a URL: {error}") from None
        extensions = {"timeout": timeout.as_dict()}
        return httpx.Request(
            request.method, url, headers=headers, content=content, extensions=extensions
        )

    def unreachable(self, cause: Exception) -> ConnectionError:
        return ConnectionError(f"no answer from {self.url}: {str(cause) or type(cause).__name__}")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def limit_silence(response: httpx.Response, seconds: float | None) -> None:
    """Gives a body that has not been read yet another timeout than its headers had."""
    response.request.extensions["timeout"]["read"] = seconds


def refusal(response: httpx.Response) -> TidelogError:
    """The daemon's error, or else one for what a proxy or another server said."""
    status = response.status_code
    try:
        return decode_error(response.json()["error"], status)
    except (ValueError, LookupError, TypeError):
        kind = ConnectionError if status in (429, 502, 503, 504) else TidelogError
        text = " ".join(response.text[:200].split())
        error = kind(f"HTTP {status} from {response.url.copy_with(query=None)}: {text}")
        error.status = status
        return error
