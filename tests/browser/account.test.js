// What the page says of a fork or a proof is what the library has said, and no more.

import assert from "node:assert/strict";
import { branchWith, drop, picture, region, shows, staged } from "./fixture.js";
import { eventually, forked, stop } from "./harness.js";

/** A second device with the key of `feed`, and with what `author` now has of `bundled`. */
async function twinOf(stage, author, feed, bundled = feed) {
  const twin = await stage.daemon();
  await twin.run(["import", "-"], await author.bytes(["export", bundled]));
  await twin.run(["key", "import", "-"], await author.run(["key", "export", feed]));
  await twin.run(["unlock", feed, "--force"]);
  return twin;
}

/** The manager of the identity `shop`, and its feed `ledger` with these entries. */
async function shop(stage, entries) {
  const owner = await stage.daemon();
  const { id, recovery } = await owner.json("identity", "create", "shop");
  const feed = (await owner.json("create", "ledger", "--identity", "shop")).id;
  await owner.run(["append", feed, "--lines", "-"], entries);
  return { owner, id, recovery, feed };
}

const commandsOn = (page) => region(page, "What to do").locator("code").allInnerTexts();

staged("a manager sees both messages of a forked member, and its steps work", async (stage) => {
  const [ann, bob] = await Promise.all([stage.daemon(), stage.daemon()]);
  const { id: club } = await ann.json("group", "create", "club");
  await bob.run(["join", (await ann.json("group", "invite", club)).invite, "--name", "club", "--label", "Bob"]);
  await bob.run(["append", club, "hello"]);
  const { id } = await bob.json("status", "club/Bob");
  const twin = await twinOf(stage, bob, id, club);
  await bob.run(["append", id, "I vote yes"]);
  await ann.run(["sync", club]);
  await twin.run(["append", id, "I vote no"]);
  await twin.run(["connect", ann.address]);

  const page = await ann.page(`#/fork/${id}`);
  await shows(page, "Feed club/Bob has forked");
  for (const text of ["I vote yes", "I vote no"]) await shows(page, text);
  await picture(page, "fork-of-a-member");
  const commands = await commandsOn(page);
  assert.deepEqual(commands.slice(0, 2), [`tine group remove club ${id.slice(0, 12)}`, "tine group invite club"]);
  for (const command of commands) await ann.shell(command);
  await shows(page, "Settled");
});

staged("a copy on a third branch is drawn under neither head", async (stage) => {
  const { owner: x, id, feed } = await shop(stage, "a\nb\n");
  const [y, z] = [await twinOf(stage, x, feed), await twinOf(stage, x, feed)];
  const [ofX, ofY] = await Promise.all([stage.daemon(), stage.daemon()]);
  await x.run(["append", feed, "--lines", "-"], "c\nd\ne\nx5\nx6\n");
  await y.run(["append", feed, "--lines", "-"], "c\nd\ne\ny5\ny6\n");
  await z.run(["append", feed, "--lines", "-"], "z2\nz3\n");
  await ofX.run(["import", "-"], await x.bytes(["export", feed]));
  await ofY.run(["import", "-"], await y.bytes(["export", feed]));
  await ofX.run(["connect", z.address]);
  await eventually("the fork", async () => (await ofX.run(["forks", "show", feed]).catch(() => "")).includes("z2"));
  await stop(z.child, "SIGTERM");
  await ofY.run(["connect", ofX.address]);

  const page = await ofY.page(`#/fork/${feed}`);
  await shows(page, "This node holds neither head");
  assert.doesNotMatch(await page.locator(".branches").innerText(), /This node holds/);
  await x.run(["identity", "revoke", id, feed]);
  await ofY.run(["import", "-"], await x.bytes(["export", id])).catch(() => "it reports the fork");
  await shows(branchWith(page, "Signed head of 7"), "Pinned by");
  await shows(branchWith(page, "z2"), "Disowned");
  await picture(page, "third-branch");
});

staged("a pin on the trunk disowns both branches, and the same entries in the feed", async (stage) => {
  const { owner, id, feed } = await shop(stage, "a\nb\nc\n");
  const twin = await twinOf(stage, owner, feed);
  await owner.run(["append", feed, "ours"]);
  await twin.run(["append", feed, "theirs"]);
  await twin.run(["connect", owner.address]);
  const page = await owner.page(`#/fork/${feed}`);
  await shows(page, "theirs");
  await owner.run(["identity", "revoke", id, feed, "--length", "3"]);
  await shows(page.locator(".trunk"), "Pinned by shop at 3 entries");
  for (const text of ["ours", "theirs"]) await shows(branchWith(page, text), "Disowned");
  await picture(page, "pin-on-the-trunk");

  await page.getByRole("link", { name: "Feed ledger" }).click();
  await shows(region(page, "Entries"), "Disowned");
  const rows = await page.locator(".entries li").allInnerTexts();
  assert.deepEqual(
    rows.map((row) => row.includes("Disowned")),
    [true, false, false, false],
  );
  await picture(page, "pin-on-the-trunk-feed");

  await drop(page, "disowned.json", await owner.run(["prove", feed, "--entry", "3", "--identity", id, "--disowned"]));
  await shows(page.locator(".verdict.warning h2"), "Disowned: the identity does not own this entry");
  await picture(page, "proof-of-disowning");
});

staged("a peer that passes a proof on is not put under the other branch", async (stage) => {
  const { id, author, double, follower } = await forked(stage, ["pay Ann"], ["pay Bob", "close"]);
  await Promise.all([stop(author.child, "SIGTERM"), stop(double.child, "SIGTERM")]);
  const fresh = await stage.daemon();
  await fresh.run(["follow", (await follower.json("link", id)).link]);
  const page = await fresh.page(`#/fork/${id}`);
  await shows(page, "which may only have passed the proof on");
  await shows(branchWith(page, "pay Ann"), follower.id.slice(-6));
  assert.doesNotMatch(await branchWith(page, "pay Bob").innerText(), /peer/);
  await picture(page, "passed-on");

  const proof = JSON.parse(await follower.run(["forks", "export", id]));
  const { head, certificate } = await follower.json("prove", id, "--prefix", "2");
  await drop(page, "padded.json", JSON.stringify({ ...proof, head: { ...head, signature: "00" }, certificate }));
  await page.locator(".verdict").waitFor();
  assert.equal(await page.locator(".tree").count(), 0);
  assert.doesNotMatch(await page.locator("main").innerText(), /which the author has signed/);
  await picture(page, "padded-proof");
});

staged("a proof of an entry gives its file, and two proofs of position are judged together", async (stage) => {
  const node = await stage.daemon();
  await node.run(["create", "news"]);
  await node.run(["attach", "news", "-", "--name", "release.tar"], "the release");
  await node.run(["append", "news", "--lines", "-"], "a\nb\nc\nd\n");
  const { file } = await node.json("read", "news", "--count", "1");
  const page = await node.page("#/verify");
  await drop(page, "entry.json", await node.run(["prove", "news", "--entry", "0"]));
  for (const fact of ["release.tar", "11 B", file.blake3]) await shows(page.locator(".facts"), fact);
  await picture(page, "proof-of-a-file");

  const position = async (length) => ({
    name: `${length}.json`,
    mimeType: "application/json",
    buffer: Buffer.from(await node.run(["prove", "news", "--position", length])),
  });
  await page.locator("[type=file]").setInputFiles([await position("2"), await position("5")]);
  await shows(page.locator(".verdict.good").first(), "2.json and 5.json, together");
  await picture(page, "two-positions");
});

staged("a forked roster has its identity's name, and is settled by the recovery that is advised", async (stage) => {
  const { owner, id, recovery } = await shop(stage, "a\n");
  const { roster } = await owner.json("identity", "show", id);
  const twin = await twinOf(stage, owner, roster, id);
  await owner.run(["create", "ours", "--identity", id]);
  await twin.run(["create", "theirs", "--identity", id]);
  await twin.run(["connect", owner.address]);
  const page = await owner.page(`#/fork/${roster}`);
  await shows(page, "The roster of identity shop has forked");
  await owner.shell(`echo ${recovery} > words.txt`);
  for (const command of await commandsOn(page)) await owner.shell(command);
  await shows(page, "This is settled: identity shop has been recovered");
  await picture(page, "recovered-roster");
});

staged("long entries are marked where they differ, and files where their facts do", async (stage) => {
  const filler = "and so on ".repeat(300);
  const { id, follower } = await forked(stage, [`pay Ann ${filler}10 in all`], [`pay Bob ${filler}9000 in all`]);
  const page = await follower.page(`#/fork/${id}`);
  const ours = branchWith(page, "pay Ann");
  await ours.waitFor();
  assert.deepEqual(await ours.locator("mark").allInnerTexts(), ["Ann", "10"]);
  await picture(page, "two-places");
  await ours.getByText("Show all of it").click();
  await shows(ours, `pay Ann ${filler}10 in all`);

  const author = await stage.daemon();
  const { id: files } = await author.json("create", "files");
  await author.run(["append", files, "first"]);
  const twin = await twinOf(stage, author, files);
  await author.run(["attach", files, "-", "--name", "terms", "--type", "text/plain"], "real");
  await twin.run(["attach", files, "-", "--name", "terms", "--type", "text/html"], "fake");
  await twin.run(["connect", author.address]);
  const second = await author.page(`#/fork/${files}`);
  await shows(second, "text/html");
  const [type, hash, ...others] = await branchWith(second, "text/plain").locator("mark").allInnerTexts();
  assert.deepEqual([type, hash.length, others], ["text/plain", 64, []]);
  await picture(second, "two-files");
});
