import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { unzipSync } from "fflate";
import { expect, test } from "vitest";
import { version } from "../../package.json";
import { newUser } from "../cli/setup.ts";
import { TEAM_TEXT } from "./team.ts";

function setup(settings: string | Buffer = TEAM_TEXT) {
  const user = newUser();
  const [folder, file] = [join(user.home, "ours"), join(user.home, "team.json")];
  writeFileSync(file, settings);
  return { ...user, folder, file, manifest: () => JSON.parse(readFileSync(join(folder, "manifest.json"), "utf8")) };
}

test("it says how to load the folder, which has access to no host", async () => {
  const { run, folder, manifest } = setup();
  const { code, stdout } = await run("extension", folder);
  expect([code, stdout]).toEqual([0, expect.stringContaining("Load unpacked")]);
  expect(manifest()).toMatchObject({ manifest_version: 3, version, host_permissions: [] });
  expect(existsSync(`${folder}.zip`)).toBe(false);
});

test("settings are baked in with just their hosts, and the zip holds the same files as the folder", async () => {
  const { json, run, folder, file, manifest } = setup(Buffer.from(`\uFEFF${TEAM_TEXT}`, "utf16le"));
  await run("extension", folder, "--zip");
  const result = await json("extension", `${folder}/`, "--settings", file, "--zip");
  expect(result).toMatchObject({ folder, version: `${version}.3`, setups: ["Zoë's laptop", "Local front end"] });
  expect(manifest().host_permissions).toEqual([
    "https://staging.example.com/*",
    "wss://staging.example.com/*",
    "https://cdn.example.com/*",
    "http://localhost:5173/*",
    "https://code.example.com/*",
    "https://*.builds.example.com/*",
  ]);

  const zipped = unzipSync(readFileSync(result.zip));
  expect(Object.keys(zipped).sort()).toEqual(readdirSync(folder).sort());
  for (const name in zipped) expect(readFileSync(join(folder, name)).equals(zipped[name]), name).toBe(true);
  for (const [size, name] of Object.entries<string>(manifest().icons)) {
    const png = Buffer.from(zipped[name]);
    expect([png.toString("latin1", 1, 4), png.readUInt32BE(16)]).toEqual(["PNG", Number(size)]);
  }
});

test("a faulty or missing settings file is wrong usage, and nothing is written", async () => {
  const { run, folder, file } = setup(TEAM_TEXT.replace("(.*)", "(.*)\\.js"));
  const [faulty, missing] = await Promise.all(
    [file, `${file}x`].map((path) => run("extension", folder, "--settings", path)),
  );
  expect(faulty).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/team.json:20: .*backslash is written twice/s),
  });
  expect(missing).toMatchObject({ code: 2, stderr: expect.stringContaining("There is no file") });
  expect(existsSync(folder)).toBe(false);
});

test("somebody else's folder or zip is left alone", async () => {
  const { run, home, folder, manifest } = setup();
  mkdirSync(folder);
  writeFileSync(join(folder, "manifest.json"), '{ "name": "mine" }');
  writeFileSync(join(home, "photos.zip"), "mine");
  const results = await Promise.all([run("extension", folder), run("extension", join(home, "photos"), "--zip")]);
  expect(results.map(({ code }) => code)).toEqual([2, 2]);
  expect([manifest().name, readFileSync(join(home, "photos.zip"), "utf8")]).toEqual(["mine", "mine"]);
});
