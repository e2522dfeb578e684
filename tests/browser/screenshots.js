// Saves a picture of every view, wide and light, and narrow and dark, in the directory that is given.

import { join } from "node:path";
import { PHONE, Stage, launchBrowser } from "./harness.js";
import { scene } from "./scene.js";

const directory = process.argv[2] ?? ".";
const browser = await launchBrowser();
const stage = new Stage(browser);

async function shoot(name, url, lastText) {
  const looks = { wide: {}, phone: { viewport: PHONE, colorScheme: "dark" } };
  for (const [look, options] of Object.entries(looks)) {
    const page = await stage.open(url, options);
    await page.getByText(lastText).first().waitFor();
    await page.screenshot({ path: join(directory, `${name}-${look}.png`), fullPage: true });
    await page.close();
  }
}

try {
  const { node, views } = await scene(stage);
  const url = await node.ui();
  for (const [name, [view, lastText]] of Object.entries(views)) await shoot(name, url + view, lastText);
  await shoot("empty", await (await stage.daemon()).ui(), "No peers yet");
  const demo = await stage.start(["demo", "--ui", "--no-open"], "url", { TMPDIR: stage.directory });
  await shoot("demo", demo.url, "What this proves");
} finally {
  await stage.end().finally(() => browser.close());
}
