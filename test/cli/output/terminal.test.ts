import { expect, onTestFinished, test, vi } from "vitest";
import { withSpinner } from "../../../src/cli/output/terminal.ts";
import { logIgnored } from "../../../src/shared/util/debug-log.ts";

const screen = vi.hoisted(() => [] as string[]);

vi.mock("ora", () => {
  const spinner = { start: () => spinner, clear: () => screen.push("spinner erased"), stop() {} };
  return { default: () => spinner };
});

test("a debug line erases the spinner before it is written", async () => {
  const write = (text) => screen.push(text);
  const stderr = vi.spyOn(process, "stderr", "get").mockReturnValue({ isTTY: true, columns: 80, write });
  for (const [name, value] of Object.entries({ DEVTUNNEL_DEBUG: "1", TERM: "xterm", NO_COLOR: "" })) {
    vi.stubEnv(name, value);
  }
  onTestFinished(() => {
    stderr.mockRestore();
    vi.unstubAllEnvs();
  });
  await withSpinner("Working", async () => logIgnored("testing", new Error("Oops.")));
  expect(screen).toEqual(["spinner erased", "debug: Ignored an error while testing: Oops.\n"]);
});
