import { once } from "node:events";
import * as fs from "node:fs";
import { join } from "node:path";
import { Worker } from "node:worker_threads";
import { expect, test } from "vitest";
import { writeBlock } from "../../../src/shared/host/hosts-file.ts";
import { assertOnlyRootCanWrite, trustedPath } from "../../../src/shared/host/trusted-path.ts";
import { scratchFolder } from "../../support/folders.ts";
import { needs } from "../../support/platform.ts";

const ORIGINAL = Buffer.from("\xef\xbb\xbf# caf\xe9\r\n127.0.0.1 localhost", "latin1");
const lines = (count) => Array.from({ length: count }, (_, i) => ({ address: `127.77.1.${i + 1}`, names: [`s${i}`] }));

function hostsFile(content = ORIGINAL) {
  const folder = scratchFolder();
  const path = join(folder, "hosts");
  fs.writeFileSync(path, content);
  return { folder, path };
}

test("a link, the mode and every byte are kept, and no other file is left", () => {
  needs("modes");
  const { folder, path } = hostsFile();
  const link = join(folder, "link");
  fs.symlinkSync("hosts", link);
  fs.chmodSync(path, 0o640);
  fs.writeFileSync(join(folder, ".hosts.devtunnel"), "the draft of a killed write");

  writeBlock(link, lines(1));
  expect(fs.readFileSync(path, "latin1")).toContain("\r\n127.77.1.1\ts0\r\n");
  writeBlock(link, []);

  expect(fs.readFileSync(path)).toEqual(ORIGINAL);
  expect(fs.lstatSync(link).isSymbolicLink()).toBe(true);
  expect(fs.statSync(path).mode & 0o777).toBe(0o640);
  expect(fs.readdirSync(folder)).toEqual(["hosts", "link"]);
});

test("a file with a second hard link is written in place, growing and shrinking", () => {
  const { folder, path } = hostsFile();
  const other = join(folder, "other");
  fs.linkSync(path, other);
  writeBlock(path, lines(9));
  writeBlock(path, lines(2));
  expect(fs.readFileSync(other, "latin1")).toMatch(/\ts1\r\n# end region\r\n$/);
  writeBlock(path, []);
  expect(fs.readFileSync(other)).toEqual(ORIGINAL);
});

test("a file that is already up to date is not touched", () => {
  const { path } = hostsFile();
  writeBlock(path, lines(2));
  const { ino } = fs.statSync(path);
  expect(writeBlock(path, lines(2)).changed).toBe(false);
  expect(fs.statSync(path).ino).toBe(ino);
});

test("a read-only file, a UTF-16 file and a folder are each refused with the cause", () => {
  const { folder, path } = hostsFile();
  fs.chmodSync(path, 0o444);
  expect(() => writeBlock(path, lines(1))).toThrow("is read-only");
  expect(fs.readFileSync(path)).toEqual(ORIGINAL);
  const wide = hostsFile(Buffer.from("\ufeff127.0.0.1 localhost\r\n", "utf16le"));
  expect(() => writeBlock(wide.path, lines(1))).toThrow("UTF-16");
  expect(() => writeBlock(folder, lines(1))).toThrow("not a regular file");
});

test("a reader sees a whole file throughout the writes", async () => {
  needs("replacing open files");
  const { path } = hostsFile();
  writeBlock(path, lines(1));
  const stop = new Int32Array(new SharedArrayBuffer(4));
  const reader = new Worker(
    `const { parentPort, workerData: { path, stop } } = require("node:worker_threads");
     const broken = [];
     parentPort.postMessage("reading");
     while (!Atomics.load(stop, 0)) {
       const text = require("node:fs").readFileSync(path, "latin1");
       if (!text.includes("localhost") || !text.endsWith("# end region\\r\\n")) broken.push(text);
     }
     parentPort.postMessage(broken);`,
    { eval: true, workerData: { path, stop } },
  );
  await once(reader, "message");
  for (let write = 0; write < 60; write++) writeBlock(path, lines(write % 2 ? 1 : 200));
  Atomics.store(stop, 0, 1);
  expect(await once(reader, "message")).toEqual([[]]);
});

test("a path through a folder that others may write is refused", () => {
  needs("modes");
  const { folder, path } = hostsFile();
  if (process.getuid() === 0) expect(() => assertOnlyRootCanWrite(folder)).not.toThrow();
  fs.chmodSync(folder, 0o777);
  expect(() => assertOnlyRootCanWrite(folder)).toThrow("not a folder of root's alone");
  expect(() => trustedPath(path)).toThrow("not a folder of root's alone");
});
