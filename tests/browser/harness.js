// Real daemons on loopback, `tine ui`, and a real Chromium. TINE_BIN and CHROMIUM name other programs than the usual ones.

import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import http from "node:http";
import { tmpdir } from "node:os";
import { delimiter, dirname, join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "playwright-core";

const ROOT = resolve(import.meta.dirname, "../..");
export const TINE = process.env.TINE_BIN ?? resolve(ROOT, process.env.CARGO_TARGET_DIR ?? "target", "debug/tine");
export const DEADLINE = 60_000;
export const PHONE = { width: 360, height: 740 };

export async function eventually(what, holds) {
  const end = Date.now() + DEADLINE;
  while (!(await holds())) {
    assert(Date.now() < end, `timed out waiting for ${what}`);
    await sleep(30);
  }
}

export function launchBrowser() {
  const places = process.env.PATH.split(delimiter).map((directory) => join(directory, "chromium"));
  const executablePath = process.env.CHROMIUM ?? places.find(existsSync);
  assert(executablePath, "these tests need chromium on the PATH, or its path in CHROMIUM");
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
}

/** All that one test starts. `end` stops it, and fails if a page has had an error or has asked another host. */
export class Stage {
  directory = mkdtempSync(join(tmpdir(), "tine-"));
  #children = [];
  #contexts = [];
  #faults = [];
  #homes = 0;

  constructor(browser) {
    this.browser = browser;
  }

  /** Gives the process, and its first line of JSON that has `field`. */
  async start(args, field, env = {}) {
    const child = spawn(TINE, [...args, "--json"], {
      stdio: ["ignore", "pipe", "ignore"],
      env: { ...process.env, ...env },
    });
    this.#children.push(child);
    for await (const line of createInterface(child.stdout)) {
      if (field in JSON.parse(line)) return { child, ...JSON.parse(line) };
    }
    assert.fail(`tine ${args.join(" ")} has ended`);
  }

  async daemon(...options) {
    const daemon = new Daemon(this, join(this.directory, `home${this.#homes++}`), options);
    await daemon.start();
    return daemon;
  }

  async open(url, options = {}) {
    const context = await this.browser.newContext({ viewport: { width: 1180, height: 800 }, ...options });
    this.#contexts.push(context);
    context.setDefaultTimeout(DEADLINE);
    const page = await context.newPage();
    page.on("pageerror", (error) => this.#faults.push(error.stack));
    page.on("dialog", (dialog) => this.#faults.push(`a script has run: ${dialog.message()}`));
    page.on(
      "console",
      (message) => /Security Policy|Trusted/.test(message.text()) && this.#faults.push(message.text()),
    );
    page.on(
      "request",
      (request) => new URL(request.url()).origin !== new URL(url).origin && this.#faults.push(request.url()),
    );
    await page.goto(url);
    return page;
  }

  async end() {
    await Promise.all(this.#contexts.map((context) => context.close()));
    await Promise.all(this.#children.map((child) => stop(child, "SIGKILL")));
    rmSync(this.directory, { recursive: true });
    assert.deepEqual(this.#faults, []);
  }
}

export async function stop(child, signal) {
  if (child.exitCode === null && child.signalCode === null)
    await Promise.all([once(child, "exit"), child.kill(signal)]);
}

function execute(program, args, options, input = "") {
  return new Promise((done, fail) => {
    const limits = { timeout: DEADLINE, encoding: "buffer", maxBuffer: 64 << 20 };
    const child = execFile(program, args, { ...limits, ...options }, (error, out) => (error ? fail(error) : done(out)));
    child.stdin.on("error", () => {}).end(input);
  });
}

class Daemon {
  constructor(stage, home, options) {
    Object.assign(this, { stage, home, options });
  }

  async start() {
    const args = ["--home", this.home, "run", "--listen", "/ip4/127.0.0.1/tcp/0", ...this.options];
    const { child, peer_id, addresses } = await this.stage.start(args, "peer_id");
    Object.assign(this, { child, id: peer_id, address: addresses[0] });
  }

  /** The output of a command, which must succeed. */
  async run(args, input = "") {
    return (await this.bytes(args, input)).toString();
  }

  bytes(args, input = "") {
    return execute(TINE, ["--home", this.home, ...args], {}, input);
  }

  /** Runs a line as if it were pasted into a shell. */
  shell(line) {
    const env = { ...process.env, TINE_HOME: this.home, PATH: dirname(TINE) + delimiter + process.env.PATH };
    return execute("sh", ["-c", line], { env, cwd: this.stage.directory });
  }

  async json(...args) {
    return JSON.parse(await this.run([...args, "--json"]));
  }

  /** Much faster than a command, for thousands of requests. */
  post(route, body) {
    return send(
      { socketPath: join(this.home, "admin.sock"), path: `/v1/${route}`, method: "POST" },
      JSON.stringify(body),
    );
  }

  async follow(other, feed, ...options) {
    await this.run(["follow", (await other.json("link", feed)).link, "--name", feed, ...options]);
    await this.run(["sync", feed]);
  }

  async ui() {
    return (await this.stage.start(["--home", this.home, "ui", "--no-open"], "url")).url;
  }

  async page(view = "", options = {}) {
    return this.stage.open((await this.ui()) + view, options);
  }
}

/** One request, with exactly the given path and headers. */
export function send(options, body) {
  return new Promise((done, fail) => {
    const request = http.request(options, async (response) => {
      done({
        status: response.statusCode,
        headers: response.headers,
        text: Buffer.concat(await response.toArray()).toString(),
      });
    });
    request.on("error", fail).end(body);
  });
}

/** A follower of the feed `ledger`, which forks at entry 3 into these entries. It holds the first branch. */
export async function forked(stage, ours, theirs) {
  const [author, double, follower] = await Promise.all([stage.daemon(), stage.daemon(), stage.daemon()]);
  const { id } = await author.json("create", "ledger");
  await double.run(["key", "import", "-"], await author.run(["key", "export", "ledger"]));
  await double.run(["unlock", "ledger", "--force"]);
  for (const [device, entries] of [
    [author, ours],
    [double, theirs],
  ]) {
    for (const entry of ["open the account", "deposit 100", "pay the rent: 60", ...entries]) {
      await device.run(["append", "ledger", "-"], entry);
    }
  }
  await follower.follow(author, "ledger");
  await follower.run(["connect", double.address]);
  await eventually("both entries", async () => {
    const fork = await follower.json("forks", "show", "ledger").catch(() => undefined);
    return fork?.branches.every((branch) => branch.entry);
  });
  return { id, author, double, follower };
}
