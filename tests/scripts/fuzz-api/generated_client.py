"""Does a day's work through the client that was generated from the OpenAPI document."""

import io
import sys

import httpx
from generated import Client, models
from generated.api.default import (
    append, bookmarks, check, clear, create, delete, export_key, follow, list_feeds, prove, rename, schemes, status,
    sync_all, verify,
)
from generated.types import File

client = Client("http://tine", httpx_args={"transport": httpx.HTTPTransport(uds=sys.argv[1])})
entry = lambda data: File(io.BytesIO(data))

made = create.sync(client=client, body=models.CreateRequest(name="draft"))
assert append.sync("draft", client=client, body=entry(b"one"), at=0, bookmark="a", bookmark_to="1").length == 1
refusal = append.sync("draft", client=client, body=entry(b"two"), at=0).error
assert (refusal.code, refusal.length, refusal.name) == ("other_length", 1, "draft")
assert bookmarks.sync("draft", client=client).bookmarks["a"].value == "1"
assert rename.sync("draft", client=client, body=models.RenameRequest(name="log")).name == "log"
assert follow.sync(client=client, body=models.FollowRequest(feed=made.link, quota=5)).quota == 5
assert [feed.id for feed in status.sync(client=client).feeds] == [made.id]
assert sync_all.sync(client=client, body=models.SyncAllRequest(timeout=5)).feeds[0].length == 1
verdict = verify.sync(client=client, body=prove.sync("log", client=client, entry=0))
assert verdict.valid and verdict.entry.text == "one"
assert export_key.sync("log", client=client).id == made.id
assert clear.sync("log", client=client, body=models.ClearRequest(count=1, force=True)).cleared == 1
assert check.sync(client=client, body=models.CheckRequest()).problems == []
assert len(schemes.sync(client=client, length=8)) == 11
assert delete.sync("log", client=client, body=models.ForceRequest(force=True)).id == made.id
assert list_feeds.sync(client=client, all_=True) == []
print("the generated client works")
