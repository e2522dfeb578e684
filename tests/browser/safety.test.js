// Who may use the page, what it passes on, and other people's text.

import assert from "node:assert/strict";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import jsQR from "jsqr";
import { PNG } from "pngjs";
import { press, region, shows, staged } from "./fixture.js";
import { PHONE, eventually, forked, send } from "./harness.js";

const MARKUP = `<img src=x onerror=alert(1)><script>alert(2)</script>"'\`&amp;`;

function ask(url, path, options = {}, body = undefined) {
  return send({ host: "127.0.0.1", port: new URL(url).port, path, ...options }, body);
}

staged("only the token, from the page's own host and origin, gets an answer", async (stage) => {
  const node = await stage.daemon();
  const { id } = await node.json("create", "news");
  const url = await node.ui();
  const { pathname: base, origin, port } = new URL(url);
  const status = async (path, options) => (await ask(url, path, options)).status;

  const { headers } = await ask(url, base);
  assert.match(headers["content-security-policy"], /^default-src 'none'; script-src 'self';/);
  assert.equal(await status(`${base}v1/status`), 200);
  for (const path of ["/", "/v1/status", "/main.js", `/${"0".repeat(64)}/v1/status`, `${base.slice(0, -2)}/`]) {
    assert.equal(await status(path), 403, path);
  }
  for (const foreign of [
    { host: `example.org:${port}` },
    { host: "127.0.0.1:1" },
    { origin: "http://127.0.0.1:1" },
    { origin: "null" },
  ]) {
    assert.equal(await status(`${base}v1/status`, { headers: foreign }), 403, JSON.stringify(foreign));
  }
  const entries = `${base}v1/feeds/${id}/entries`;
  assert.equal(await status(entries, { method: "POST" }), 403);
  assert.equal(await status(entries, { method: "POST", headers: { origin } }), 200);
  assert.equal((await node.json("status", "news")).length, 1);
});

staged("of all the daemon's routes, only those that the page needs are passed on", async (stage) => {
  const node = await stage.daemon();
  const { id } = await node.json("create", "diary", "--private");
  const { secret, read_key } = JSON.parse(await node.run(["key", "export", "diary"]));
  const url = await node.ui();
  const { pathname: base, origin } = new URL(url);
  const { paths } = JSON.parse(readFileSync(join(import.meta.dirname, "../../crates/tine-cli/openapi.json")));

  const passed = [];
  for (const [template, methods] of Object.entries(paths).filter(([template]) => template !== "/v1/events")) {
    for (const method of Object.keys(methods)) {
      const path =
        base +
        template
          .slice(1)
          .replace(/\{(feed|peer)\}/, id)
          .replace("{index}", "0");
      const { headers, text } = await ask(url, path, { method, headers: { origin } });
      assert(!text.includes(secret) && !text.includes(read_key), path);
      if (headers["tine-revision"]) passed.push(`${method} ${template}`);
    }
  }
  assert.deepEqual(passed.filter((route) => !route.startsWith("get")).sort(), [
    "delete /v1/feeds/{feed}",
    "post /v1/feeds/{feed}/entries",
    "post /v1/follow",
    "post /v1/peers",
    "post /v1/verify",
  ]);
  assert.deepEqual(
    passed.filter((route) => /key|backup|link/.test(route)),
    [],
  );
  for (const detour of [`${id}/ranges/../key`, `${id}%2Fkey`, `${id}/files/../key`]) {
    assert(!(await ask(url, `${base}v1/feeds/${detour}`)).text.includes(secret), detour);
  }
});

staged("the browser is started with an address that works only once", async (stage) => {
  const node = await stage.daemon();
  const opened = join(stage.directory, "opened");
  for (const opener of ["xdg-open", "open"]) {
    writeFileSync(
      join(stage.directory, opener),
      `#!/bin/sh\nprintf %s "$1" > ${opened}.new && mv ${opened}.new ${opened}\n`,
      { mode: 0o700 },
    );
  }
  const { url } = await stage.start(["--home", node.home, "ui"], "url", {
    PATH: `${stage.directory}:${process.env.PATH}`,
  });
  await eventually("the browser", () => existsSync(opened));
  const ticket = readFileSync(opened, "utf8");
  assert.notEqual(ticket, url);

  const page = await stage.open(`${ticket}#/verify`);
  assert.equal(page.url(), `${url}#/verify`);
  assert.equal((await ask(url, new URL(ticket).pathname)).status, 403);
});

staged("a link is scannable, and has its read key only on request", async (stage) => {
  const node = await stage.daemon();
  const { id, link } = await node.json("create", "diary", "--private");
  const blind = (await node.json("link", "diary", "--blind")).link;
  const page = await node.page("#/verify");
  const answers = [];
  page.on("response", (response) => response.url().includes("/link") && answers.push(response.text()));
  await page.goto(page.url().replace("#/verify", `#/feed/${id}`));
  const scan = async () => {
    const { data, width, height } = PNG.sync.read(await page.locator(".qr").screenshot());
    return jsQR(new Uint8ClampedArray(data), width, height)?.data;
  };

  await shows(page, blind);
  assert.equal(await scan(), blind);
  assert(answers.length > 0 && (await Promise.all(answers)).every((answer) => !answer.includes(link)));
  await press(page, "Show with the read key");
  await shows(page, link);
  assert.equal(await scan(), link);
  await press(page, "Hide the read key");
  await shows(page, blind);
});

staged("hostile entries, names, labels and files stay text, and inside a phone's width", async (stage) => {
  const { id, follower: node } = await forked(
    stage,
    [MARKUP, "\u202eevil\x1b[2J", "W".repeat(3 << 20), Buffer.from([255, 0])],
    [`${MARKUP}!`],
  );
  await node.run(["rename", id, MARKUP]);
  const group = await node.json("group", "create", "N".repeat(63), "--label", MARKUP);
  await node.run(["attach", group.id, "-", "--name", `${MARKUP}.html`, "--type", "text/html"], MARKUP);
  const page = await node.page("", { viewport: PHONE });
  const base = page.url();

  const views = [
    ["#/", [`${MARKUP} has forked`]],
    [`#/fork/${id}`, [`${MARKUP}!`]],
    [`#/certificate/${id}`, [`A certificate of ${MARKUP}`, "Every label"]],
    [`#/feed/${id}`, ["ff 00", "Show all of it"]],
    [`#/feed/${group.id}`, [`${MARKUP}.html`, "All of it"]],
  ];
  for (const [view, texts] of views) {
    await page.goto(base + view);
    for (const text of texts) await shows(page, text);
    assert.equal(await page.locator("main img, main script").count(), 0, view);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), PHONE.width, view);
  }

  const file = region(page, "Files").getByRole("link");
  const [download] = await Promise.all([page.waitForEvent("download"), file.click()]);
  assert.equal(readFileSync(await download.path(), "utf8"), MARKUP);
  const address = await file.evaluate((link) => link.href);
  await assert.rejects(page.goto(address), /Download is starting|ERR_ABORTED/);

  await page.goto(`${base}#/feed/${id}`);
  await shows(page, "Show all of it");
  await shows(page, "\\u{202e}evil\\u{1b}[2J");
});
