"""Keeps schemathesis's requests from waiting without end, and gives them a feed to work on."""

import json

import requests
import schemathesis
from schemathesis.core import NOT_SET

SHORT_WAIT = 0.05


@schemathesis.serializer("application/x-ndjson")
def as_json_line(context: schemathesis.SerializationContext, value: object) -> bytes:
    return value if isinstance(value, bytes) else json.dumps(value).encode() + b"\n"


schemathesis.serializer.alias("application/vnd.tine.packed", "application/octet-stream")


def with_short_wait(fields: dict[str, object]) -> dict[str, object]:
    """A time-out that is wrong stays, since it must be refused."""
    timeout = fields.get("timeout")
    try:
        is_long = timeout is None or SHORT_WAIT < float(timeout) < 2**64
    except (TypeError, ValueError, OverflowError):
        is_long = False
    return {**fields, "timeout": SHORT_WAIT} if is_long else fields


@schemathesis.hook
def before_call(context: schemathesis.HookContext, case: schemathesis.Case, kwargs: dict[str, object]) -> None:
    if case.path_parameters.get("feed") == "news":
        # An earlier request may have renamed or deleted it.
        api = "http://127.0.0.1:8080/v1/feeds"
        if requests.post(api, json={"name": "news"}).ok:
            requests.post(f"{api}/news/entries?lines=true", data=b"one\ntwo\n\x01\n")
    if case.path.endswith("/sync") and case.body in (NOT_SET, b"", ""):
        case.body, case.media_type = {}, "application/json"
    if case.path.endswith("/sync") and isinstance(case.body, dict):
        case.body = with_short_wait(case.body)
    if case.method == "GET" and case.path.endswith("/entries"):
        case.query = with_short_wait(case.query)
    if case.path == "/v1/schemes" and case.query.get("length", 1024) in (*range(33, 1025), "1024"):
        # A debug build takes many seconds for the longest.
        case.query["length"] = 32
    if str(case.query.get("live")).lower() in ("true", "1"):
        case.query["live"] = "false"
