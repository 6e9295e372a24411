import os
from contextlib import ExitStack

import pytest
from harness import BINARY, AsyncModule, Loop, Server
from proxy import Proxy

import tidelog


@pytest.fixture(autouse=True)
def environment(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("TIDELOG_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PATH", str(BINARY.parent), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["sync", "asyncio"])
def module(request):
    if request.param == "sync":
        yield tidelog
    else:
        loop = Loop()
        yield AsyncModule(loop)
        loop.close()


@pytest.fixture
def serve(tmp_path):
    servers = []

    def serve(program, *flags):
        servers.append(Server(tmp_path / f"server{len(servers)}", program, flags))
        return servers[-1]

    yield serve
    for server in servers:
        server.kill()


@pytest.fixture
def connect(module):
    with ExitStack() as stack:
        yield lambda to, **options: stack.enter_context(module.connect(to.url, **options))


@pytest.fixture
def proxy():
    with ExitStack() as stack:
        yield lambda server: stack.enter_context(Proxy(server))
