import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, readdirSync, readFileSync, readlinkSync, renameSync, rmSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { listFolder, SYNC_LIMITS } from "../../../../src/cli/run/in-cluster/folder-listing.ts";
import { FolderSync } from "../../../../src/cli/run/in-cluster/folder-sync.ts";
import { scratchFolder, writeFiles } from "../../../support/folders.ts";
import { needs, needsProgram } from "../../../support/platform.ts";

const filesIn = async (root, skipped = []) =>
  [...(await listFolder({ root, skipped }))].flatMap(([path, { type }]) => (type === "directory" ? [] : path)).sort();

/** This machine's own sh and tar play the part of the pod's. */
async function runHere([program, ...args], input) {
  const child = spawn(program, args, { stdio: ["pipe", "ignore", "inherit"] });
  input.pipe(child.stdin.on("error", () => {}));
  if ((await once(child, "exit"))[0] !== 0) throw new Error(`${program} failed`);
}

test("what is left out is what Git leaves out", async () => {
  needsProgram("git");
  needs("any file name");
  const root = scratchFolder();
  const git = (cwd, ...args) => execFileSync("git", ["-c", "core.excludesFile=", ...args], { cwd, encoding: "utf8" });
  git(root, "init", "--quiet");
  const empty =
    "a.log A.LOG top dist/x.js build/x mine app/top app/a.log app/keep.log app/build/x app/build/y.log app/t/x app/.../x";
  writeFiles(root, {
    ...Object.fromEntries(empty.split(" ").map((path) => [path, ""])),
    ".git/info/exclude": "mine\n",
    ".gitignore": "*.log\r\n/top\r\nbuild/\r\ndist\r\n",
    "app/.gitignore": "!keep.log\n!build/\n/t\n",
  });
  for (const folder of [root, join(root, "app")]) {
    expect(await filesIn(folder)).toEqual(
      git(folder, "ls-files", "-oz", "--exclude-standard").split("\0").filter(Boolean).sort(),
    );
  }
  expect(await filesIn(join(root, "dist"))).toEqual(["x.js"]);
  expect(await filesIn(join(root, "app"), ["build"])).not.toContain("build/x");
});

test.each([
  [{ entries: 1 }, "more than 1 files"],
  [{ fileBytes: 2 }, "big is larger"],
  [{ totalBytes: 3 }, "it holds more than"],
])("a folder beyond the limit %j is refused", async (limit, message) => {
  const root = scratchFolder({ big: "123", small: "1" });
  await expect(listFolder({ root, skipped: [] }, { ...SYNC_LIMITS, ...limit })).rejects.toThrow(message);
});

test("the pod's folder follows new, changed, renamed and deleted files, and keeps its own", async () => {
  needs("sh");
  const long = `${"deep/".repeat(30)}-it's $(é)\n"x"`;
  const root = scratchFolder({ "a/b": "1", flips: "file", "turns/x": "", [long]: "long", "run.sh": "" });
  const there = scratchFolder({ "node_modules/x": "" });
  symlinkSync("/etc/hostname", join(root, "link"));
  const sync = new FolderSync({ root, skipped: [] }, there, runHere);
  await sync.push();
  expect([readFileSync(join(there, long), "utf8"), readlinkSync(join(there, "link"))]).toEqual([
    "long",
    "/etc/hostname",
  ]);
  expect(await sync.push()).toEqual({ removed: [], sent: [] });

  const stop = new AbortController();
  const following = sync.watch({ synced() {}, failed: (error) => expect.unreachable(error.message) }, stop.signal);
  onTestFinished(() => Promise.all([stop.abort(), following]));
  renameSync(join(root, "a"), join(root, "c"));
  for (const path of ["flips", "turns", long]) rmSync(join(root, path), { recursive: true });
  writeFiles(root, { "c/b": "2", "flips/x": "", turns: "file" });
  chmodSync(join(root, "run.sh"), 0o700);
  const all = (folder) => readdirSync(folder, { recursive: true }).sort();
  const state = () => [
    all(there),
    readFileSync(join(there, "c/b"), "utf8"),
    statSync(join(there, "run.sh")).mode & 0o100,
  ];
  const expected = [[...all(root), "node_modules", "node_modules/x"].sort(), "2", 0o100];
  await expect.poll(state).toEqual(expected);
});

test("after a failed upload, the next one makes up for it", async () => {
  needs("sh");
  const [root, there] = [scratchFolder({ a: "", b: "" }), scratchFolder()];
  let cut = true;
  const sync = new FolderSync({ root, skipped: [] }, there, async (command, input) => {
    await runHere(command, input);
    if (cut) throw new Error("cut");
  });
  await expect(sync.push()).rejects.toThrow("cut");
  cut = false;
  rmSync(join(root, "a"));
  expect((await sync.push()).sent.map(([path]) => path)).toEqual(["b"]);
  expect(readdirSync(there)).toEqual(["b"]);
});
