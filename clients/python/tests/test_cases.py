"""Runs clients/cases.json."""

import json
import math

import pytest
from harness import PATIENCE, REPOSITORY

import tidelog

CASES = json.loads((REPOSITORY / "clients/cases.json").read_text())


def native(value):
    if isinstance(value, list):
        return [native(item) for item in value]
    if isinstance(value, dict) and len(value) == 1:
        [(key, content)] = value.items()
        if key == "float":
            return float(content)
        if key.startswith("$"):
            return tidelog.Branch(key[1:], tuple(native(content)))
    return value


def plain(value):
    if isinstance(value, tidelog.Change):
        return {**value._asdict(), "row": plain(value.row)}
    if isinstance(value, tidelog.Branch):
        return {f"${value.name}": plain(value.fields)}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    return plain(vars(value)) if hasattr(value, "__dict__") else value


def check(found, expected, unordered):
    assert type(found) is type(expected), (found, expected)
    if isinstance(expected, dict):
        for name, wanted in expected.items():
            if name in unordered:
                assert sorted(map(json.dumps, found[name])) == sorted(map(json.dumps, wanted))
            else:
                check(found[name], wanted, unordered)
    elif isinstance(expected, list):
        assert len(found) == len(expected), (found, expected)
        for pair in zip(found, expected, strict=True):
            check(*pair, unordered)
    else:
        assert found == expected


def invoke(function, arguments):
    options = {name: native(value) for name, value in arguments.items()}
    if "assume" in options:
        options["assume"] = [tidelog.Change(**change) for change in options["assume"]]
    first = [
        options.pop(name) for name in ("relation", "pattern", "goal", "fact") if name in options
    ]
    return function(*first, *options.pop("rows", []), *options.pop("params", []), **options)


class Runner:
    def __init__(self, server, db):
        self.server, self.db = server, db

    def run(self, call, **arguments):
        match call:
            case "transaction":
                changes = arguments.pop("changes")
                with self.db.transaction(**arguments) as transaction:
                    for change in map(dict, changes):
                        invoke(getattr(transaction, change.pop("call")), change)
                return transaction.receipt
            case "load":
                return self.db.load(**{**arguments, "rows": iter(native(arguments["rows"]))})
            case "queries":
                batch = [invoke(tidelog.Query, query) for query in arguments.pop("queries")]
                return self.db.queries(batch, **arguments)
            case "subscribe":
                self.subscription = self.db.subscribe(*arguments.pop("goals"), **arguments)
            case "next":
                return next(self.subscription, None)
            case "mirror":
                self.mirror = invoke(self.db.mirror, arguments)
            case "mirrored":
                self.mirror.wait_for(arguments["version"], PATIENCE)
                return dict(zip(["version", "rows"], self.mirror.read(), strict=True))
            case "restart":
                self.server.stop()
                self.server.start(*self.server.renew(**arguments) if arguments else [])
            case _:
                return invoke(getattr(self.db, call), arguments)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(case, serve, connect):
    server = serve(case["program"], *case.get("flags", []))
    runner = Runner(server, connect(server))
    for step in case["steps"]:
        print(step)
        arguments = {name: step[name] for name in step if name not in ("expect", "error")}
        if "error" in step:
            with pytest.raises(tidelog.TidelogError) as raised:
                runner.run(**arguments)
            found = raised.value
            assert type(found).code == step["error"]
        else:
            found = runner.run(**arguments)
        if "expect" in step:
            unordered = ["changes", "inverse"] + ["rows"] * (step["call"] == "mirrored")
            check(plain(found), step["expect"], unordered)
