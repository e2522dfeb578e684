#!/usr/bin/env python3
"""Use a tine daemon from Python, through its admin socket.

    client.py HOME append FEED TEXT
    client.py HOME tail FEED [FROM]
    client.py HOME forks
"""

import base64
import http.client
import json
import os
import socket
import sys
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote


class TineError(Exception):
    """The daemon refused. Its arguments are a stable code, and a message."""


class Connection(http.client.HTTPConnection):
    def __init__(self, home: str) -> None:
        super().__init__("tine")
        self.path = os.path.join(home, "admin.sock")

    def connect(self) -> None:
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.connect(self.path)


def call(home: str, method: str, route: str, body: bytes | None = None) -> Iterator[Any]:
    """Sends the request at once, and gives each JSON value of the answer as it comes."""
    connection = Connection(home)
    connection.request(method, "/v1/" + route, body)
    return (checked(json.loads(line)) for line in connection.getresponse())


def checked(value: Any) -> Any:
    if isinstance(value, dict) and "error" in value:
        raise TineError(value["error"]["code"], value["error"]["message"])
    return value


def append(home: str, feed: str, entry: bytes) -> int:
    """Returns the feed's length, once the entry is on disk."""
    return next(call(home, "POST", f"feeds/{quote(feed, safe='')}/entries", entry))["length"]


def tail(home: str, feed: str, start: int = 0) -> Iterator[tuple[int, bytes, bool]]:
    """Each entry's index and bytes, and whether its author is known to have forked at or before it."""
    for entry in call(home, "GET", f"feeds/{quote(feed, safe='')}/entries?live=true&from={start}"):
        data = entry["text"].encode() if "text" in entry else base64.b64decode(entry["base64"])
        yield entry["index"], data, entry.get("disputed", False)


def forks(home: str) -> Iterator[dict[str, Any]]:
    """The forks that are known, and then each new or narrowed one."""
    events = call(home, "GET", "events")  # First, so that no fork falls in between.
    yield from next(call(home, "GET", "forks"))
    for event in events:
        if event["type"] == "fork":
            yield event
        elif event["type"] == "lagged":
            yield from next(call(home, "GET", "forks"))


def main(arguments: list[str]) -> None:
    match arguments:
        case [home, "append", feed, text]:
            print(append(home, feed, os.fsencode(text)))
        case [home, "tail", feed, *start] if len(start) <= 1 and all(map(str.isdecimal, start)):
            for index, entry, disputed in tail(home, feed, *map(int, start)):
                # Entries are other people's text, and repr escapes what a terminal would act on.
                print(index, repr(entry.decode(errors="replace")) + " DISPUTED" * disputed, flush=True)
        case [home, "forks"]:
            for fork in forks(home):
                where = f"at entry {fork['agreed_length']}" if fork["located"] else "at an entry that is not known yet"
                print(f"{fork['feed']} has forked {where}", flush=True)
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except TineError as error:
        sys.exit(f"error: {error.args[1]}")
    except (OSError, http.client.HTTPException) as error:
        sys.exit(f"error: {error}; is `tine run` running in that home?")
    except KeyboardInterrupt:
        pass
