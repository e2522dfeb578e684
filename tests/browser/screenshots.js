// Saves a picture of every view and dialog, wide and light, and narrow and dark, in the directory that is given.

import { join } from "node:path";
import { PHONE, Stage, launchBrowser } from "./harness.js";
import { scene } from "./scene.js";

const directory = process.argv[2] ?? ".";
const browser = await launchBrowser();
const stage = new Stage(browser);

/** `act` leads from the view to what is shown, such as a dialog. */
async function shoot(name, url, lastText, act) {
  const looks = { wide: {}, phone: { viewport: PHONE, colorScheme: "dark" } };
  for (const [look, options] of Object.entries(looks)) {
    const page = await stage.open(url, options);
    await page.getByText(lastText).first().waitFor();
    await act?.(page);
    await page.screenshot({ path: join(directory, `${name}-${look}.png`), fullPage: !act });
    await page.close();
  }
}

const press = (page, name) => page.getByRole("button", { name }).last().click();

const dialogs = {
  async follow(page) {
    await press(page, "Follow a link");
    await page.getByLabel("Link or id").fill("https://example.org/news");
    await page.keyboard.press("Enter");
    await page.getByRole("alert").getByText("example.org").waitFor();
  },
  connect: (page) => press(page, "Connect"),
  async append(page) {
    await page.getByLabel("New entry").fill("Tomorrow will be quieter.");
    await press(page, "Append");
  },
  unfollow: (page) => press(page, "Unfollow"),
};

try {
  const { node, views } = await scene(stage);
  const url = await node.ui();
  for (const [name, [view, lastText]] of Object.entries(views)) await shoot(name, url + view, lastText);
  const opensOn = {
    follow: views.overview,
    connect: views.overview,
    append: views["private-feed"],
    unfollow: views.feed,
  };
  for (const [name, [view, lastText]] of Object.entries(opensOn))
    await shoot(name, url + view, lastText, dialogs[name]);
  await shoot("empty", await (await stage.daemon()).ui(), "No peers yet");
  const demo = await stage.start(["demo", "--ui", "--no-open"], "url", { TMPDIR: stage.directory });
  await shoot("demo", demo.url, "What this proves");
} finally {
  await stage.end().finally(() => browser.close());
}
