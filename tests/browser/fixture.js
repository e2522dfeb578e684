// One browser for a file's tests, and a stage for each.

import { join } from "node:path";
import { after, test } from "node:test";
import { Stage, launchBrowser } from "./harness.js";

const browser = await launchBrowser();
after(() => browser.close());

export function staged(name, body) {
  test(name, { timeout: 240_000 }, async (context) => {
    const stage = new Stage(browser);
    context.after(() => stage.end());
    await body(stage, context);
  });
}

/** Waits until the text is shown in `place`, which is a page or a part of one. */
export function shows(place, text) {
  return place.getByText(text).filter({ visible: true }).first().waitFor();
}

export function region(page, name) {
  return page.getByRole("region", { name, exact: true });
}

export function press(place, name) {
  return place.getByRole("button", { name, exact: true }).click();
}

export function branchWith(page, text) {
  return page.locator(".branch", { hasText: text });
}

export async function drop(page, name, contents) {
  const dataTransfer = await page.evaluateHandle(
    ([name, contents]) => {
      const transfer = new DataTransfer();
      transfer.items.add(new File([contents], name));
      return transfer;
    },
    [name, contents],
  );
  await page.dispatchEvent("main", "drop", { dataTransfer });
}

/** Saves a picture of the page, if PICTURES names a directory for them. */
export async function picture(page, name) {
  if (process.env.PICTURES) await page.screenshot({ path: join(process.env.PICTURES, `${name}.png`), fullPage: true });
}
