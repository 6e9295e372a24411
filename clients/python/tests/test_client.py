"""What the shared cases cannot say: blocks, threads, tasks and settings."""

import asyncio
import gc
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest
from harness import ITEMS, PATHS, PATIENCE, REPOSITORY, eventually

import tidelog


def test_a_transaction_commits_once_and_only_if_its_block_ends(serve, connect):
    db = connect(serve(PATHS))
    with pytest.raises(KeyError), db.transaction() as abandoned:
        abandoned.insert("link", [8, 9])
        raise KeyError
    with db.transaction(inverse=True) as transaction:
        transaction.insert("link", row := [1, 2])
        row[1] = 3
    assert db.query("link").rows == [(1, 2)]
    for misuse in (
        lambda: abandoned.receipt,
        lambda: transaction.insert("link", row),
        transaction.__enter__,
    ):
        with pytest.raises(RuntimeError):
            misuse()
    with db.transaction() as undo:
        undo.extend(transaction.receipt.inverse)
    assert (undo.receipt.id, undo.receipt.retracted) == (undo.id, 1)
    assert not db.query("link")


def test_a_query_assumes_any_kind_of_change(serve, connect):
    db = connect(serve(PATHS))
    db.insert("link", [1, 2], [5, 6])
    changes = tidelog.Changes()
    changes.upsert("link", [1, 3], key=0)
    changes.retract_matching("link($1, _)", 5)
    assert db.query("path(X, $1)", 3, assume=changes).rows == [(1,)]
    assert [list(it) for it in db.queries(["path", tidelog.Query("path", assume=changes)])] == [
        [(1, 2), (5, 6)],
        [(1, 3)],
    ]


def test_a_load_that_fails_half_way_loads_nothing(serve, connect):
    def rows():
        yield from ([n, n] for n in range(5000))
        raise KeyError

    db = connect(serve(ITEMS))
    with pytest.raises(KeyError):
        db.load("item", rows())
    assert db.status()["version"] == 0


def test_a_large_load_that_is_refused_early_says_why(serve, connect):
    db = connect(serve(ITEMS))
    with pytest.raises(tidelog.InvalidRowError) as raised:
        db.load("item", [[1, 2], [1]] + [[1, "x" * 1000]] * 30_000)
    assert raised.value.line == 2


def test_a_program_is_installed_from_a_path(serve, connect):
    db = connect(serve(PATHS))
    Path("items.dl").write_text(ITEMS + "// é\r\n", encoding="utf-8")
    assert db.install(Path("items.dl")).changed
    assert db.program().text == ITEMS + "// é\r\n"


def test_warnings_reach_the_caller(serve, connect, caplog):
    db, goal = connect(serve(PATHS)), "link(A, _), B = 6 / A"
    subscription = db.subscribe(goal, snapshot=False)
    db.insert("link", [0, 1])
    assert "division by zero" in db.query(goal).warnings[0]
    assert "division by zero" in next(subscription).warnings[0]
    assert not db.holds(goal)
    assert "division by zero" in caplog.text


def test_threads_share_a_client_beside_many_subscriptions(serve, connect):
    db = connect(serve(ITEMS))
    subscriptions = [db.subscribe("seen($1, _)", params=[n], snapshot=False) for n in range(110)]

    def work(n):
        db.insert("item", [n, -n])
        return db.query("seen($1, V)", n).rows, next(subscriptions[n]).changes[0].row

    with ThreadPoolExecutor(16) as pool:
        assert list(pool.map(work, range(110))) == [([(-n,)], (n, -n)) for n in range(110)]


def test_closing_a_client_ends_all_that_it_opened(serve, connect):
    server = serve(PATHS)
    db, other = connect(server), connect(server)
    subscription, mirror = db.subscribe("path", snapshot=False, heartbeat=600), db.mirror("path")
    with ThreadPoolExecutor() as pool:
        versions, reached = pool.submit(list, subscription), pool.submit(mirror.wait_for, 9)
        with pytest.raises(TimeoutError):
            mirror.wait_for(9, timeout=0.05)
        db.close()
        assert versions.result(PATIENCE) == []
        assert isinstance(reached.exception(PATIENCE), tidelog.ClosedError)
    for call in (db.status, db.subscribe, lambda: db.insert("link", [1, 2]), mirror.read):
        with pytest.raises(tidelog.ClosedError):
            call()
    eventually(lambda: other.status()["subscribers"] == 0)


def test_a_subscription_or_a_mirror_that_is_dropped_is_closed(serve, connect):
    db = connect(serve(PATHS))
    held = [db.subscribe("path"), db.mirror("path")]
    assert db.status()["subscribers"] == 2
    held.clear()
    gc.collect()
    eventually(lambda: db.status()["subscribers"] == 0)


def test_a_mirror_finds_rows_as_the_daemon_does(serve, connect):
    db = connect(serve(ITEMS))
    db.insert("item", [1, 7.0], [2, float("nan")], [3, True], [4, -0.0])
    mirror = db.mirror("seen")
    assert all(row in mirror for row in ([1, 7.0], (2, float("nan")), (3, True), (4, 0.0)))
    assert (1, 7) not in mirror


def test_asyncio_loads_cancels_and_gathers(serve):
    async def rows():
        for n in range(3):
            yield [n, n]

    async def main():
        async with tidelog.connect_async(server.url) as db:
            async with db.subscribe("seen", snapshot=False) as subscription:
                with pytest.raises(asyncio.TimeoutError):
                    await asyncio.wait_for(anext(subscription), 0.05)
                assert (await db.load("item", rows())).inserted == 3
                await asyncio.sleep(0.05)
                assert subscription.version == 0
                assert len((await anext(subscription)).changes) == 3
            assert [it.version async for it in db.subscribe("seen", since=0, until=1)] == [1]
            with pytest.raises(TypeError, match="await"):
                await anext(aiter(db.subscribe("seen", snapshot=False)))

            async def follow():
                async for _ in db.subscribe("seen"):
                    has_begun.set()

            has_begun, follower = asyncio.Event(), asyncio.create_task(follow())
            await has_begun.wait()
            follower.cancel()
            while (await db.status())["subscribers"]:
                await asyncio.sleep(0.01)

            found = await asyncio.gather(*(db.holds("seen($1, _)", n) for n in range(100)))
            assert found == [n < 3 for n in range(100)]

    server = serve(ITEMS)
    asyncio.run(asyncio.wait_for(main(), PATIENCE))
    with tidelog.connect(server.url) as db, pytest.raises(TypeError):
        db.load("item", rows())


def test_the_url_and_the_token_come_from_the_environment(serve, module, connect, monkeypatch):
    server = serve(PATHS, "--token", "all", "--read-token", "some")
    monkeypatch.setenv("TIDELOG_URL", server.url)
    monkeypatch.setenv("TIDELOG_TOKEN", "all")
    with module.connect() as db:
        assert db.insert("link", [1, 2]).version == 1
    with pytest.raises(tidelog.ForbiddenError):
        connect(server, token="some").insert("link", [2, 3])
    with pytest.raises(tidelog.UnauthorizedError):
        connect(server, token="none").subscribe("path")


@pytest.mark.parametrize(
    "settings",
    [{"url": "ftp://127.0.0.1"}, {"url": "http://127.0.0.1:x"}, {"token": "a\n"}, {"timeout": 0}],
)
def test_settings_that_cannot_work_are_refused_at_once(settings):
    with pytest.raises(ValueError):
        tidelog.connect(**settings)


def test_tls_with_a_private_authority(serve, connect, tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    command = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run([*command.split(), *names], check=True, capture_output=True)
    server = serve(PATHS, "--tls-cert", cert, "--tls-key", key)
    with connect(server, cacert=cert).subscribe("path") as subscription:
        assert next(subscription).snapshot
    with pytest.raises(tidelog.ConnectionError, match="certificate"):
        connect(server, retry_time=float("inf")).status()


def test_every_code_and_field_of_an_error_is_known(serve):
    description = httpx.get(serve(PATHS).url + "/v1/openapi.json", trust_env=False).json()
    fields = description["components"]["schemas"]["Error"]["properties"]
    assert [name for name in fields if not hasattr(tidelog.TidelogError(""), name)] == []

    page = (REPOSITORY / "docs/http.md").read_text()
    refusals = re.findall(r"^\| [45]\d\d[ ,][^|]*\|([^|]*)\|", page, re.MULTILINE)
    endings = re.findall(
        r"^\|([^|]*)\|", page.split("| code | cause |")[1].split("\n\n")[0], re.MULTILINE
    )
    codes = {*re.findall(r"`(\w+)`", "".join(refusals + endings)), *fields["code"].get("enum", [])}
    classes = [getattr(tidelog, name) for name in tidelog.__all__ if name.endswith("Error")]
    assert {it.code: it.__name__ for it in classes if it.code} == {
        code: code.title().replace("_", "") + "Error" for code in codes
    }
