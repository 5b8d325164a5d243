import { expect, test } from "vitest";
import { commandReference } from "./command-reference.ts";

test("the command reference matches the real flags; `npm run docs` updates it", async () => {
  await expect(await commandReference()).toMatchFileSnapshot("../../../docs/reference/commands.md");
});
