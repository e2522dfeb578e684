// Forks, proofs and certificates.

import assert from "node:assert/strict";
import { readFileSync, readdirSync } from "node:fs";
import { branchWith, drop, region, shows, staged } from "./fixture.js";
import { forked, stop } from "./harness.js";

staged("a fork is drawn, its proof is saved, and a dropped proof is verified", async (stage) => {
  const { follower } = await forked(stage, ["pay Ann: 40"], ["pay Bob: 40", "close the account"]);
  const page = await follower.page();
  await region(page, "Needs attention").getByRole("link", { name: "See the fork" }).click();
  await shows(page, "Shared: entries 0–2");
  await shows(region(page, "What this proves"), "They first differ at entry 3.");
  const [ours, theirs] = [branchWith(page, "pay Ann: 40"), branchWith(page, "pay Bob: 40")];
  assert.match(await ours.innerText(), /This node holds it[^]*Signed head of 4 entries/);
  assert.doesNotMatch(await theirs.innerText(), /holds it/);
  assert.deepEqual((await page.locator("mark").allInnerTexts()).sort(), ["Ann", "Bob"]);

  const [download] = await Promise.all([page.waitForEvent("download"), page.getByText("Save the proof").click()]);
  const proof = readFileSync(await download.path(), "utf8");
  assert.equal(proof, await follower.run(["forks", "export", "ledger"]));
  const head = JSON.parse(proof).heads.find((it) => it.length === 5);
  await shows(theirs, head.signature.slice(0, 12));

  await drop(page, "fork.json", proof);
  await shows(page, "Valid proof of a fork");
  await drop(page, "altered.json", proof.replace(head.digest, "0".repeat(64)));
  await shows(page, "Proves nothing");
  await page
    .locator("[type=file]")
    .setInputFiles({ name: "a.json", mimeType: "text/plain", buffer: Buffer.from(`\ufeff${proof}`, "utf16le") });
  await shows(page, "Valid proof of a fork");
});

staged("the demo stays up on its fork, with the pin and the continuation on the right branch", async (stage) => {
  const { url, child } = await stage.start(["demo", "--ui", "--no-open"], "url", { TMPDIR: stage.directory });
  const page = await stage.open(url);
  await shows(branchWith(page, "pay left: 40"), "Pinned by shop at 4 entries");
  assert.match(await branchWith(page, "pay right: 40").innerText(), /This node holds it\s+Disowned/);
  await page.getByRole("link", { name: "ledger 2" }).click();
  await shows(page, "sorry: right gets 40 next month");

  await stop(child, "SIGINT");
  assert.deepEqual([child.exitCode, readdirSync(stage.directory)], [0, []]);
  await shows(page, "has stopped. Run it again");
});

staged("a certificate shows the labels that are sent, those that are computed, and both digests", async (stage) => {
  const node = await stage.daemon();
  const { id } = await node.json("create", "news");
  await node.run(["append", "news", "--lines", "-"], "a\nb\nc\n");
  const older = (await node.json("status", "news")).digest;
  await node.run(["append", "news", "--lines", "-"], "d\ne\nf\ng\n");
  const proof = await node.json("prove", "news", "--prefix", "3");
  const page = await node.page(`#/feed/${id}`);
  await page.getByText("Draw a certificate").click();
  await page.getByLabel("From length").fill("7");
  await shows(page, "Choose a length from 1 to 6.");
  await page.getByLabel("From length").fill("3");
  await shows(page.locator(".digest.older"), older.slice(0, 12));
  await shows(page.locator(".digest.signed"), proof.head.digest.slice(0, 12));

  const titles = (kind) => page.locator(`.vertex.${kind} title`).allTextContents();
  const sent = ["entries 0–1", "entry 2", "entry 3", "entries 4–5", "entry 6"].map(
    (span, at) => `${span}: ${proof.certificate[at]}`,
  );
  assert.deepEqual([await titles("older"), await titles("newer")], [sent.slice(0, 2), sent.slice(2)]);
  assert.deepEqual((await titles("computed")).map((title) => title.split(":")[0]).sort(), [
    "entries 0–3",
    "entries 2–3",
  ]);

  await drop(page, "entry.json", await node.run(["prove", "news", "--entry", "2"]));
  await shows(page, 'entry 2 is "c"');
  await shows(page.locator(".digest.older"), older.slice(0, 12));
});

staged("entries that differ far in, or invisibly, are shown to differ", async (stage) => {
  const [author, double] = await Promise.all([stage.daemon(), stage.daemon()]);
  const long = (last) => Buffer.concat([Buffer.alloc(7000, 0xff), Buffer.from([last])]);
  const cases = [
    [long(1), long(2), ["ff 01", "ff 02"]],
    ["pay 40\n", "pay 40", ["pay 40\\u{a}"]],
    ["caf\u00e9", "cafe\u0301", ["caf\\u{e9}", "cafe\\u{301}"]],
  ];
  const ids = [];
  for (const [number, [ours, theirs]] of cases.entries()) {
    const { id } = await author.json("create", `case ${number}`);
    await double.run(["key", "import", "-"], await author.run(["key", "export", id]));
    await double.run(["unlock", id, "--force"]);
    await author.run(["append", id, "--file", "-"], ours);
    await double.run(["append", id, "--file", "-"], theirs);
    ids.push(id);
  }
  await author.run(["connect", double.address]);
  for (const [number, [, , expected]] of cases.entries()) {
    const page = await author.page(`#/fork/${ids[number]}`);
    for (const text of expected) await shows(page, text);
  }
});
