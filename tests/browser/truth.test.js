// The page stays truthful while things fail, grow and go away.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { picture, press, region, shows, staged } from "./fixture.js";
import { eventually, stop } from "./harness.js";

const lines = (from, to) => Array.from({ length: to - from }, (_, at) => `line ${from + at}.\n`).join("");

async function nodeWith(stage, entries, ...options) {
  const node = await stage.daemon();
  const { id } = await node.json("create", "news", ...options);
  await node.run(["append", id, "--lines", "-"], entries);
  return { node, id };
}

/** The commands that `takeAdvice` has run, as the page gave them. */
const taken = [];

/** Runs each command that `place` advises. */
async function takeAdvice(node, place, blanks = {}) {
  const advised = place.locator("code", { hasText: "tine " });
  await advised.first().waitFor();
  for (const command of await advised.allInnerTexts()) {
    await node.shell(command.replace(/[A-Z]{4,}/g, (blank) => blanks[blank]));
    taken.push(command);
  }
}

/** A pattern for each command that the page's source quotes. `tine ui` is left out: every test runs that. */
function commandsInSource() {
  const folder = new URL("../../crates/tine-cli/page/", import.meta.url);
  const scripts = readdirSync(folder).filter((name) => name.endsWith(".js"));
  const source = scripts.map((name) => readFileSync(new URL(name, folder), "utf8")).join("\n");
  const quoted = source.matchAll(/`(tine (?!ui`)[^`\\]+)/g);
  return Array.from(quoted, ([, command]) => new RegExp(`^${command.replace(/\$\{.*?\}/g, "\\w+")}$`));
}

staged("a download shows its progress, and then why it has failed until that is mended", async (stage) => {
  const [author, node] = await Promise.all([stage.daemon(), stage.daemon()]);
  const { id } = await author.json("create", "films");
  const film = Buffer.alloc(3 << 20, "film");
  await author.run(["attach", id, "-", "--name", "film.mp4"], film);
  await node.follow(author, "films", "--quota", "1MB");
  const page = await node.page(`#/feed/${id}`);
  const downloads = region(page, "Downloads");
  await region(page, "Entries").getByRole("link", { name: "film.mp4" }).click();
  await shows(downloads, "film.mp4 was not saved");
  await shows(downloads, "quota");
  await picture(page, "download-over-quota");

  await node.run(["follow", id, "--quota", "1GB"]);
  await node.run(["get", id, "0", "--range", "0-500000"]);
  await stop(author.child, "SIGKILL");
  await press(downloads, "Try again");
  await shows(downloads, /Fetching film.mp4/);
  await shows(downloads, /\d+.* [kKM]i?B of 3/);
  await picture(page, "download-under-way");
  await shows(downloads, /no connected peer/i);
  await picture(page, "download-without-author");

  await author.start();
  await node.run(["connect", author.address]);
  const [saved] = await Promise.all([page.waitForEvent("download"), press(downloads, "Try again")]);
  assert(readFileSync(await saved.path()).equals(film));
});

staged("a sparse group shows what is held, tells namesakes apart, and marks one's own messages", async (stage) => {
  const [ann, sam, other] = await Promise.all([stage.daemon(), stage.daemon(), stage.daemon()]);
  const { id } = await ann.json("group", "create", "club", "--label", "Ann");
  for (const node of [sam, other]) {
    await node.run(["join", (await ann.json("group", "invite", id)).invite, "--name", "club", "--label", "Sam"]);
  }
  await sam.run(["sync", id]);
  await sam.run(["append", id, "from the first Sam"]);
  await other.run(["append", id, "from the second Sam"]);
  await eventually("both messages", async () => (await sam.run(["read", id])).includes("second"));
  await sam.run(["follow", id, "--mode", "sparse"]);

  const page = await sam.page(`#/feed/${id}`);
  const writer = (text) => page.locator(".entries li", { hasText: text }).locator("small").innerText();
  const [first, second] = [await writer("first Sam"), await writer("second Sam")];
  assert.match(first, /^Sam .*[0-9a-f]{4}.* You$/);
  assert.match(second, /^Sam .*[0-9a-f]{4}\)?$/);
  await picture(page, "sparse-group");

  await ann.run(["group", "remove", id, (await sam.json("group", "show", id)).feeds.find((it) => it.own).id]);
  await shows(page, "has removed this node");
  await page.getByLabel("New entry").waitFor({ state: "hidden" });
});

staged("a page whose server was restarted says that its address is out of date", async (stage) => {
  const { node, id } = await nodeWith(stage, "hello");
  const ui = (...options) => stage.start(["--home", node.home, "ui", "--no-open", ...options], "url");
  const { url, child } = await ui();
  const page = await stage.open(`${url}#/feed/${id}`);
  await shows(page, "hello");
  await stop(child, "SIGINT");
  await ui("--port", new URL(url).port);
  await shows(page, "This address is out of date");
  assert.doesNotMatch(await page.locator("body").innerText(), /No such feed/);
  await picture(page, "out-of-date");
});

staged("Back closes a dialog, and an append that is under way is too late to cancel", async (stage) => {
  const { node, id } = await nodeWith(stage, "first");
  const page = await node.page(`#/feed/${id}`);
  await page.getByLabel("New entry").fill("second");
  await press(page, "Append");
  await page.waitForFunction(() => history.state === "dialog");
  await page.goBack();
  await page.getByRole("dialog").waitFor({ state: "detached" });
  assert(page.url().endsWith(id));

  await press(page, "Append");
  node.child.kill("SIGSTOP");
  await press(page, "Append for good");
  await press(page, "Cancel");
  await shows(page.getByRole("dialog"), "Too late");
  await picture(page, "too-late");
  node.child.kill("SIGCONT");
  await shows(page, "Appended as entry 1.");
  assert.equal(await node.run(["read", id]), "first\nsecond\n");
});

staged("any of 100,000 entries is reached at once, a reload keeps the place, and none is skipped", async (stage) => {
  const { node, id } = await nodeWith(stage, lines(0, 100_000));
  const page = await node.page(`#/feed/${id}`);
  const list = region(page, "Entries");
  await press(list, "Oldest");
  await shows(list, "line 0.");
  await page.getByLabel("Go to entry").fill("54321");
  await press(list, "Go");
  await shows(list, "line 54321.");
  await page.reload();
  await shows(list, "line 54321.");
  await picture(page, "go-to");

  await press(list, "Newest");
  await shows(list, "line 99999.");
  await press(list, "Older");
  await shows(list, "line 99979.");
  await node.run(["append", id, "--lines", "-"], lines(100_000, 100_100));
  await shows(page, "100,100 entries");
  for (const first of [99_980, 100_000]) {
    await press(list, "Newer");
    await shows(list, `line ${first}.`);
  }
});

staged("the certificate of a growing feed keeps one length, and a wide tree says that it scrolls", async (stage) => {
  const { node, id } = await nodeWith(stage, lines(0, 99_999));
  const page = await node.page(`#/certificate/${id}`);
  await shows(page, "the feed at length 99,999 continues");
  await shows(page, "Scroll sideways");
  await page.locator(".scroller").evaluate((scroller) => (scroller.scrollLeft = 50));
  await node.run(["append", id, "more"]);
  await shows(page, "The feed has grown since");
  assert.doesNotMatch(await page.locator("main").innerText(), /100,000/);
  assert.equal(await page.locator(".scroller").evaluate((scroller) => scroller.scrollLeft), 50);
  await picture(page, "growing-certificate");
  await press(page, "Draw it again");
  await shows(page, "the feed at length 100,000 continues");
});

staged(
  "a long entry is cut between characters and opens, and the read key hides with the daemon down",
  async (stage) => {
    const family = "👨‍👩‍👧";
    const { node, id } = await nodeWith(stage, `${"x".repeat(998)}${family.repeat(20)} the end`, "--private");
    const page = await node.page(`#/feed/${id}`);
    const text = page.locator(".entries pre");
    assert.match(await text.innerText(), new RegExp(`^x+(${family})*…$`, "u"));
    await picture(page, "long-entry");
    await press(page, "Show all of it");
    await shows(text, "the end");

    const { link } = await node.json("link", id);
    await press(page, "Show with the read key");
    await shows(page, link);
    await stop(node.child, "SIGKILL");
    await shows(page, "The node cannot be reached");
    await press(page, "Hide the read key");
    assert(!(await page.content()).includes(link));
    await picture(page, "key-hidden");
  },
);

staged("each command that the page advises works, and no composer is offered in vain", async (stage) => {
  const { node: author, id } = await nodeWith(stage, lines(0, 300));
  const node = await stage.daemon();
  const url = await node.ui();
  const page = await stage.open(url);
  const [entries, concerns] = [region(page, "Entries"), region(page, "Needs attention")];
  await takeAdvice(node, page.locator("main"), { NAME: "mine" });
  await page.goto(`${url}#/feed/${(await node.json("identity", "create", "me")).id}`);
  await takeAdvice(node, region(page, "Members"), { NAME: "laptop" });
  await page.getByLabel("New entry").waitFor();

  await node.follow(author, "news", "--mode", "witness");
  await page.goto(`${url}#/feed/${id}`);
  await shows(entries, "A witness keeps no entries");
  await takeAdvice(node, entries);
  await shows(entries, "fetches them");
  await node.run(["unfollow", id]);
  await shows(entries, "takes it up again");
  await takeAdvice(node, entries);
  await node.run(["follow", id, "--mode", "sparse"]);
  await shows(entries, "fetches them");
  await takeAdvice(node, entries);
  await shows(entries, "line 299.");

  await node.run(["follow", id, "--mode", "full", "--quota", "3kB"]);
  await author.run(["append", id, "--lines", "-"], lines(300, 900));
  await shows(concerns, "is paused by a quota");
  await takeAdvice(node, concerns, { SIZE: "1MB" });
  await shows(entries, "line 899.");
  await node.run(["clear", id, "--count", "900"]);
  await shows(entries, "Entries were cleared here");
  await takeAdvice(node, entries);

  const device = await stage.daemon();
  await device.run(["key", "import", "-"], await author.run(["key", "export", id]));
  const locked = await device.page(`#/feed/${id}`);
  await shows(locked, "takes no appends");
  assert(await locked.getByLabel("New entry").isHidden());
  await takeAdvice(device, region(locked, "Needs attention"));
  await locked.getByLabel("New entry").waitFor();

  // A limit on the size of its files is a full disk to the daemon.
  execFileSync("prlimit", ["--pid", `${node.child.pid}`, `--fsize=${6 << 20}`]);
  await assert.rejects(node.run(["append", "mine", "--file", "-"], "x".repeat(7 << 20)), /the disk is full/);
  await page.goto(url);
  await shows(concerns, "Nothing can be stored");
  await takeAdvice(node, concerns);

  const quoted = commandsInSource();
  assert(quoted.length >= 10);
  assert.deepEqual(
    quoted.filter((pattern) => !taken.some((command) => pattern.test(command))),
    [],
  );
});
