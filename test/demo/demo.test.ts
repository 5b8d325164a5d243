import { execFile } from "node:child_process";
import { mkdir, readdir } from "node:fs/promises";
import { join } from "node:path";
import { promisify } from "node:util";
import { beforeEach, expect, test } from "vitest";
import { sendSampleRequests } from "../../src/demo/demo.ts";
import { startCli } from "../support/cli.ts";
import { scratchFolder } from "../support/folders.ts";
import { localServer } from "../support/loopback.ts";
import { needs, needsProgram } from "../support/platform.ts";
import { until } from "../support/until.ts";

let home: string;
let env: Record<string, string>;

beforeEach(async () => {
  home = scratchFolder();
  // The folder's name needs quoting, which checks that the printed commands are quoted.
  env = {
    PATH: process.env.PATH,
    HOME: home,
    TMPDIR: join(home, "it's $here"),
    DEVTUNNEL_STATE_DIR: join(home, "real"),
  };
  env.TEMP = env.TMPDIR;
  await mkdir(env.TMPDIR);
});

const leftovers = () => readdir(home, { recursive: true }).then((names) => names.slice(1));
const shell = async (line: string) => (await promisify(execFile)("sh", ["-c", line], { env })).stdout;

const launch = (...flags: string[]) => startCli(["demo", ...flags], { env });

/** Resolves once the demo waits for the user. The result can find the one printed line that contains some text. */
async function launchAndWait() {
  const demo = launch();
  await until(() => demo.stdout.includes("--to") || demo.child.exitCode !== null);
  expect(demo.child.exitCode, demo.stderr).toBeNull();
  const lines = demo.stdout.split("\n").map((line) => line.trim());
  return Object.assign(demo, { printed: (pattern: RegExp) => lines.find((line) => pattern.test(line)) ?? "false" });
}

test("--once shows both responses, exits, and leaves no file", async () => {
  const demo = launch("--once");
  expect((await demo.ended).code, demo.stderr).toBe(0);
  expect(demo.stdout).toMatch(/products products-\w+\n.*x-devtunnel-key.*products ON YOUR LAPTOP\n +reviews/s);
  expect(demo.stderr).toBe("");
  expect(await leftovers()).toEqual([]);
});

test("every line that it offers works as pasted, and Ctrl-C leaves no file", async () => {
  needsProgram("curl");
  needs("sh");
  const demo = await launchAndWait();
  const keyed = demo.printed(/^curl -H/);
  expect(await shell(demo.printed(/^curl http/))).toContain("products products-");
  expect(await shell(keyed)).toContain("ON YOUR LAPTOP");
  expect(await (await fetch(demo.printed(/^http/))).text()).toContain("ON YOUR LAPTOP");
  expect(JSON.parse(await shell(`${demo.printed(/ status$/)} -o json`))).toMatchObject({
    healthy: true,
    profile: "demo",
    intercepts: [{ service: "products", state: "active", matched: 3 }],
  });

  const own = await localServer("my own server\n");
  await shell(demo.printed(/ intercept products/).replace(/8000$/, own));
  expect(await shell(keyed)).toMatch(/^frontend .*\nmy own server\n$/);

  demo.child.kill("SIGINT");
  expect((await demo.ended).code).toBe(0);
  expect(await leftovers()).toEqual([]);
});

test("its CLI sees neither the user's kubeconfig nor their profiles, and `disconnect` ends the demo", async () => {
  needs("sh");
  await shell("mkdir -p ~/.kube ~/.config/devtunnel && echo '[' | tee ~/.kube/config ~/.config/devtunnel/config.yaml");
  const demo = await launchAndWait();
  const cli = demo.printed(/ status$/).replace(/ status$/, "");
  const failure = await shell(`${cli} agent status`).catch((error) => error);
  expect(failure.stderr).toContain("no-kubeconfig");

  await shell(`${cli} disconnect`);
  expect((await demo.ended).code).toBe(0);
});

test("a second signal, as npm sends at Ctrl-C, still leaves no file", async () => {
  needs("signals");
  const demo = await launchAndWait();
  demo.child.kill("SIGINT");
  demo.child.kill("SIGTERM");
  await demo.ended;
  expect(await leftovers()).toEqual([]);
});

const PODS = "frontend frontend-a\nproducts products-a\nreviews reviews-a\n";
const LAPTOP = "frontend frontend-a\nproducts ON YOUR LAPTOP\nreviews reviews-a\n";

test.each([
  ["the key is ignored", { status: 200, text: PODS }, "with the key"],
  ["every request reaches the laptop", { status: 200, text: LAPTOP }, "without the key"],
  ["a hop fails", { status: 502, text: PODS }, "without the key"],
])("the check fails when %s", async (_, response, which) => {
  await expect(sendSampleRequests({ key: "ana", get: async () => response })).rejects.toThrow(
    `The request ${which} got the wrong`,
  );
});
