import { readdirSync, readFileSync, rmSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { localPath, pathVariables, writeFileTree } from "../../../../src/cli/run/environment/file-tree.ts";
import { scratchFolder } from "../../../support/folders.ts";
import { needs } from "../../../support/platform.ts";

const file = (text, mode = 0o644) => ({ data: Buffer.from(text), mode });

test("files are for the user alone, and a second write replaces the first without following a link", () => {
  needs("modes");
  const [root, elsewhere] = [scratchFolder(), scratchFolder()];
  writeFileTree(root, new Map(Object.entries({ "/etc/key": file("1"), "/old": file("") })));
  rmSync(join(root, "etc"), { recursive: true });
  symlinkSync(elsewhere, join(root, "etc"));
  writeFileTree(root, new Map(Object.entries({ "/etc/key": file("2", 0o040), "/bin/run": file("", 0o755) })));

  expect([readdirSync(root), readdirSync(elsewhere)]).toEqual([[".gitignore", "bin", "etc"], []]);
  expect(readFileSync(join(root, "etc/key"), "utf8")).toBe("2");
  const modes = ["", "etc", "etc/key", "bin/run"].map((path) => statSync(join(root, path)).mode & 0o777);
  expect(modes).toEqual([0o700, 0o700, 0o400, 0o700]);
});

test("a folder with the user's own files is left alone", () => {
  const root = scratchFolder();
  writeFileSync(join(root, ".gitignore"), "*\n");
  expect(() => writeFileTree(root, new Map())).toThrow("did not write");
  expect(readdirSync(root)).toEqual([".gitignore"]);
});

test.each([
  ["linux", "/a/../../b"],
  ["win32", "/a/..\\..\\b"],
  ["win32", "/C:/b"],
  ["win32", "/a/nul.txt"],
])("on %s the path %s is refused", (platform, path) => {
  expect(() => localPath("/root", path, platform)).toThrow("cannot be written");
});

test("only a variable that names something inside a mount counts as a path", () => {
  const files = new Map(Object.entries({ "/etc/app": "folder", "/etc/app/a/b": file("") }));
  const values = {
    FILE: "/etc/app/a/b",
    FOLDER: "/etc/app/a/",
    ABOVE: "/etc",
    ROOT: "/",
    OTHER: "/etc/app/c",
    NONE: "",
  };
  const variables = new Map(Object.entries(values).map(([name, value]) => [name, Buffer.from(value)]));
  expect(pathVariables(variables, files)).toEqual(["FILE", "FOLDER"]);
});
