// Using the page: its actions, by keyboard too, and what it shows while things change.

import assert from "node:assert/strict";
import axe from "axe-core";
import { press, region, shows, staged } from "./fixture.js";
import { PHONE, eventually, stop } from "./harness.js";
import { scene } from "./scene.js";

/** Presses Tab until the control with this name has the focus. */
async function tabTo(page, name) {
  const focused = () => page.evaluate(() => document.activeElement.ariaLabel ?? document.activeElement.innerText);
  for (let presses = 0; presses < 40; presses += 1) {
    await page.keyboard.press("Tab");
    if ((await focused()) === name) return;
  }
  assert.fail(`Tab does not reach ${name}`);
}

async function activate(page, name) {
  await tabTo(page, name);
  await page.keyboard.press("Enter");
}

staged("a new user follows a link, watches it grow, and unfollows it, by keyboard alone", async (stage) => {
  const [author, node] = await Promise.all([stage.daemon(), stage.daemon()]);
  const { link } = await author.json("create", "news");
  const page = await node.page();
  await shows(page, "No feeds yet. Follow somebody's link");
  await activate(page, "Follow a link");
  await page.keyboard.type(`${link.slice(0, -1)}\n`);
  await shows(page.getByRole("alert"), "This link is mistyped or cut off");
  await page.keyboard.type(link.at(-1));
  await page.keyboard.press("Tab");
  await page.keyboard.type("news\n");
  await shows(page, "No entries yet");

  await tabTo(page, "Unfollow");
  await author.run(["append", "news", "hello"]);
  await shows(region(page, "Entries"), "hello");
  await shows(region(page, "Who has it"), "Has every entry");
  // An update has not taken the focus away, and what cannot be undone starts on Cancel.
  await page.keyboard.press("Enter");
  await shows(page, "Stop following news?");
  await page.keyboard.press("Enter");
  await page.getByRole("dialog").waitFor({ state: "detached" });
  assert.equal((await node.json("feeds")).length, 1);

  await page.keyboard.press("Enter");
  await activate(page, "Unfollow");
  await shows(page, "Follow again");
  assert.equal((await node.json("status", "news")).held, 1);
  await activate(page, "Follow again");
  await press(page, "Unfollow");
  await page.getByLabel("This cannot be undone").check();
  await press(page.getByRole("dialog"), "Unfollow");
  await shows(page, "No feeds yet");
  assert.deepEqual(await node.json("feeds", "--all"), []);
});

staged("an append asks first, and older entries and peers can be reached", async (stage) => {
  const [node, other] = await Promise.all([stage.daemon(), stage.daemon()]);
  const { id } = await node.json("create", "news");
  await node.run(
    ["append", "news", "--lines", "-"],
    Array.from({ length: 30 }, (_, index) => `line ${index}.`).join("\n"),
  );
  const page = await node.page(`#/feed/${id}`);
  await page.getByLabel("New entry").fill("zwei\nZeilen ✓");
  await press(page, "Append");
  await page.keyboard.press("Escape");
  await press(page, "Append");
  assert.equal((await node.json("status", "news")).length, 30);
  await press(page, "Append for good");
  await shows(page, "Appended as entry 30.");
  assert.equal(await node.run(["read", "news", "--from", "30"]), "zwei\nZeilen ✓\n");
  await shows(page.locator(".entries"), "Zeilen");
  await press(page, "Older");
  await shows(page, "line 0.");
  assert.equal(await page.locator(".entries li").count(), 11);

  await page.getByRole("link", { name: "Overview" }).click();
  await press(page, "Connect to a peer");
  await page.getByLabel("Address").fill(other.address);
  await press(page, "Connect");
  await shows(region(page, "Peers"), "We dialled it by TCP");
  await stop(other.child, "SIGTERM");
  await shows(region(page, "Needs attention"), "No peer can be reached");
});

staged("the page says when the daemon is away or frozen, and recovers by itself", async (stage) => {
  const node = await stage.daemon();
  await stop(node.child, "SIGKILL");
  const page = await node.page();
  const banner = page.getByText("The node cannot be reached.");
  await shows(page, `start one with: tine run --home ${node.home}`);
  await node.start();
  await node.run(["create", "first"]);
  await shows(page, "first");

  node.child.kill("SIGSTOP");
  await shows(page, "it may be stopped or frozen");
  await stop(node.child, "SIGKILL");
  await node.start();
  await node.run(["create", "second"]);
  await shows(page, "second");
  await banner.waitFor({ state: "detached" });
});

staged("ten thousand feeds are drawn a few at a time, and can all be searched", async (stage, context) => {
  const node = await stage.daemon();
  let next = 0;
  const create = async () => {
    while (next < 10_000) assert.equal((await node.post("feeds", { name: `feed ${next++}.` })).status, 200);
  };
  await Promise.all(Array.from({ length: 32 }, create));
  const url = await node.ui();
  const [began, page] = [performance.now(), await stage.open(url)];
  await shows(page, "50 of 10,000");
  const shown = performance.now();
  const rows = region(page, "Feeds").locator("tbody tr");
  assert.equal(await rows.count(), 50);

  await page.getByLabel("Search feeds").fill("FEED 9876.");
  await eventually("one row", async () => (await rows.count()) === 1);
  context.diagnostic(
    `shown after ${Math.round(shown - began)} ms; searched in ${Math.round(performance.now() - shown)} ms`,
  );
  await page.getByLabel("Search feeds").fill((await node.json("status", "feed 5.")).id.slice(0, 9));
  await shows(rows, "feed 5.");
});

staged("every view is accessible in light and dark, and fits a phone", async (stage) => {
  const { node, views } = await scene(stage);
  const url = await node.ui();
  for (const options of [{}, { viewport: PHONE, colorScheme: "dark" }]) {
    const page = await stage.open(url, options);
    await page.evaluate(axe.source);
    for (const [name, [view, lastText]] of Object.entries(views)) {
      await page.goto(url + view);
      await shows(page, lastText);
      if (name === "feed") {
        await shows(page, "Held: entries 40–99;");
        await shows(page, "In the quorum");
      }
      const { violations } = await page.evaluate(() => globalThis.axe.run());
      assert.deepEqual(
        violations.map((it) => `${name}: ${it.id}: ${it.nodes[0].html} ${it.nodes[0].failureSummary}`),
        [],
      );
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), page.viewportSize().width, name);
    }
  }
});

staged("an append whose answer is lost is not offered again", async (stage) => {
  const node = await stage.daemon();
  const { id } = await node.json("create", "ledger");
  const page = await node.page(`#/feed/${id}`);
  await page.getByLabel("New entry").fill("pay 40");
  await press(page, "Append");
  node.child.kill("SIGSTOP");
  await press(page, "Append for good");
  await shows(page, "It may have been done all the same");
  node.child.kill("SIGCONT");
  assert.equal(await page.getByRole("button", { name: "Append for good" }).count(), 0);
});

staged("a sparse feed keeps its mode, lists scattered entries, and says what no peer serves", async (stage) => {
  const [author, node] = await Promise.all([stage.daemon(), stage.daemon()]);
  const { id, link } = await author.json("create", "news");
  await author.run(["append", "news", "--lines", "-"], Array.from({ length: 99 }, (_, at) => `line ${at}.`).join("\n"));
  await author.run(["attach", "news", "-", "--name", "far.txt"], "away");
  await node.run(["follow", link, "--name", "news", "--tail", "1"]);
  for (const index of ["3", "50", "99"]) await node.run(["read", "news", "--from", index, "--count", "1"]);
  await stop(author.child, "SIGTERM");

  const page = await node.page();
  await press(page, "Follow a link");
  await page.keyboard.type(`${link}\n`);
  for (const text of ["line 3.", "line 50.", "newest 1"]) await shows(page, text);
  const certificate = await node.page(`#/certificate/${id}`);
  await page.getByRole("link", { name: "far.txt" }).first().click();
  await shows(page, "no connected peer has served the file");
  await shows(certificate, "no peer has served entry 39");
  await author.start();
  await node.run(["connect", author.address]);
  await shows(certificate, "It proves that");

  await node.run(["unfollow", "news"]);
  await page.getByRole("link", { name: "Overview" }).click();
  await page.getByLabel("no longer followed").check();
  await page.getByRole("link", { name: "news" }).click();
  await press(page, "Delete");
  await press(page.getByRole("dialog"), "Delete");
  await shows(page, "No feeds yet");
});

staged("a removed member is told so, and what it wrote past its pin is marked", async (stage) => {
  const [manager, member] = await Promise.all([stage.daemon(), stage.daemon()]);
  await manager.run(["identity", "create", "me"]);
  const { invite } = await manager.json("identity", "invite", "me");
  await member.run(["join", invite, "--name", "phone"]);
  await member.run(["append", "phone", "--lines", "-"], "mine\nstolen");
  const { id } = await member.json("status", "phone");
  await manager.run(["sync", id, "--length", "2"]);
  await manager.run(["identity", "revoke", "me", id, "--length", "1"]);
  await shows(await member.page(), "has revoked this device");
  const page = await manager.page(`#/feed/${id}`);
  await shows(page.locator(".entries li", { hasText: "stolen" }), "Disowned");
  assert.equal(await page.getByText("Disowned").count(), 1);
});

staged("a host shows what each client stores, and a client that its host is full", async (stage) => {
  const [host, client] = await Promise.all([stage.daemon(), stage.daemon()]);
  const { invite } = await host.json("host", "invite", "--quota", "10");
  await client.json("host", "use", invite, "--name", "<b>web");
  await client.json("create", "log");
  await client.run(["append", "log", "more than ten bytes"]);
  const clients = region(await host.page(), "Clients");
  await shows(clients, "<b>web");
  await shows(clients, "Full");
  await shows(await client.page(), "It takes no more of what this node writes");
});
