import { existsSync, readdirSync, readFileSync, renameSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { writeFileTree } from "../../src/cli/run/environment/file-tree.ts";
import { recordingFolderToRead } from "../../src/cli/traffic/recording/selection.ts";
import { AddressBook } from "../../src/daemon/names/address-book.ts";
import { startOnStablePort } from "../../src/daemon/proxy/proxy-server.ts";
import { MemoryCluster } from "../../src/demo/kubernetes/memory-cluster.ts";
import { activeSetup, loadState } from "../../src/extension/browser/worker/state.ts";
import { parseSettings } from "../../src/extension/settings/file.ts";
import { readConfigFile } from "../../src/shared/config/config-file.ts";
import { tokenConfigMap } from "../../src/shared/gateway/tokens/token-config-map.ts";
import { tokenFile } from "../../src/shared/gateway/tokens/token-file.ts";
import { readProcessRecord, writeProcessRecord } from "../../src/shared/ipc/process-record.ts";
import { loadIdentity } from "../../src/shared/protocol/daemon/identity.ts";
import { localRouteAddress, servedSandboxes } from "../../src/shared/protocol/sandbox/local-routes.ts";
import { CONFIG_MAPS } from "../../src/shared/resources/kinds.ts";
import { shop } from "../agent/setup.ts";
import { newUser } from "../cli/setup.ts";
import { relay, tunnelTo } from "../relay/setup.ts";
import { scratchFolder, writeFiles } from "../support/folders.ts";
import { needs } from "../support/platform.ts";
import { fixtureCopy, fixtureJson, fixturePath, fixtureText } from "./fixtures.ts";

test.each(["config", "signadot-config"])("%s.yaml gives the profiles that the release read from it", async (name) => {
  needs("sh");
  const { defaultProfile, profiles } = await readConfigFile(fixturePath(`inputs/${name}.yaml`), {});
  const released = fixtureText(`profiles/${name}.json`).replaceAll("$FOLDER/", fixturePath("inputs/"));
  expect({ defaultProfile, profiles }).toMatchObject(JSON.parse(released));
});

test("the extension's team settings are read whole", () => {
  const settings = parseSettings(fixtureText("extension/settings.json"), "settings.json");
  expect(settings).toMatchObject(fixtureJson("extension/settings.json"));
  expect(settings.setups[0]).toMatchObject({ name: "Zoë's laptop", key: "zoe-k3f9" });
});

test("the set-ups that the extension saved in a browser are read whole", async () => {
  const saved = fixtureJson("extension/browser-storage.json");
  vi.stubGlobal("chrome", { storage: { local: { get: async (key) => ({ [key]: saved[key] }) } } });
  vi.stubGlobal("fetch", async () => new Response(fixtureText("extension/settings.json")));
  onTestFinished(() => vi.unstubAllGlobals());
  const state = await loadState();
  expect(state).toMatchObject(saved.state);
  expect(activeSetup(state)).toMatchObject({ name: "Mine", key: "ana-key" });
});

test("a user keeps their secret, key and name", () => {
  expect(loadIdentity(fixtureCopy("state"))).toEqual(fixtureJson("state/identity.json"));
});

test("the proxy keeps its port", async () => {
  const proxy = await startOnStablePort(fixtureCopy("state"), undefined, async (port) => ({ port }));
  expect(proxy).toEqual({ port: fixtureJson("state/proxy.json").ports[0] });
});

test("cluster names keep their addresses", async () => {
  const book = new AddressBook(join(fixtureCopy("state"), "addresses.json"));
  await book.load();
  const names = fixtureJson("state/addresses.json").addresses.map(([id, address]) => ({ id, address }));
  expect(names).toHaveLength(3);
  expect(book.assign(names.map(({ id }) => ({ id })))).toEqual(names);
});

test("the record of a running daemon gives its process id", () => {
  // A record counts only in the process namespace that it names, so the fixture is given this one's.
  const folder = scratchFolder();
  writeProcessRecord(folder, { pid: 1, hasHelper: true });
  const { pidNamespace } = JSON.parse(readFileSync(join(folder, "daemon.json"), "utf8"));
  const released = fixtureJson("state/daemon.json");
  writeFiles(folder, { "daemon.json": { ...released, pidNamespace } });
  expect(readProcessRecord(folder)).toMatchObject({ pid: released.pid, hasHelper: false });
});

test("a sandbox's local route still leads to its address", () => {
  const [id] = readdirSync(fixturePath("state/sandbox-routes"));
  const { routingKey, keeper } = fixtureJson(`state/sandbox-routes/${id}`);
  expect(servedSandboxes(fixturePath("state"))).toMatchObject([{ name: "pr-7", routingKey, keeper }]);
  expect(localRouteAddress(fixturePath("state"), id)).toEqual({ host: "localhost", port: 8000 });
});

test("tokens are read whole from a file and from a ConfigMap", async () => {
  const { tokens } = fixtureJson("tokens/tokens.json");
  expect(tokens.map(({ name }) => name)).toEqual(["ana", "staging-agent", "visitor"]);
  expect(await tokenFile(fixturePath("tokens/tokens.json")).read()).toEqual(tokens);

  const cluster = new MemoryCluster();
  cluster.store.put(CONFIG_MAPS, fixtureJson("tokens/config-map.json"));
  expect(await tokenConfigMap(cluster, { namespace: "shop", name: "devtunnel-agent-tokens" }).read()).toEqual(tokens);
});

test("the tokens that the release gave out still let an agent and a laptop through a relay", async () => {
  const [gate, { agent }, issued] = [await relay(), await shop(), fixtureJson("tokens/issued.json")];
  gate.keyring.set(await tokenFile(fixturePath("tokens/tokens.json")).read());
  expect((await gate.attach(agent, { token: issued["staging-agent"] })).state).toEqual({ cluster: "staging" });
  expect(await (await tunnelTo(gate, issued.ana)).dial("products.shop", 80)).toBe("connected");
});

test("the last recording is still the one that is read by default", () => {
  expect(recordingFolderToRead(undefined, fixturePath("state"))).toBe("/home/ana/rec");
});

test("a recording is listed and exported as the release did it", async () => {
  const [user, folder] = [newUser(), ["--out-dir", fixturePath("recording")]];
  const har = join(user.home, "recording.har");
  const [listed] = await Promise.all([
    user.json("traffic", "inspect", ...folder),
    user.run("traffic", "export", "--har", har, ...folder),
  ]);
  expect(listed).toMatchObject({ ...fixtureJson("recording-as-read/inspect.json"), folder: folder[1] });
  const { entries } = JSON.parse(readFileSync(har, "utf8")).log;
  expect(entries).toMatchObject(fixtureJson("recording-as-read/export.har").log.entries);
  expect(entries.map(({ request }) => request.method)).toEqual(["GET", "POST"]);
});

test("a folder of a workload's files is recognised as devtunnel's own, and replaced", () => {
  // The fixture's mark has another name, because Git would obey it.
  const folder = fixtureCopy("workload-files");
  renameSync(join(folder, "gitignore"), join(folder, ".gitignore"));
  writeFileTree(folder, new Map([["/etc/new", { data: Buffer.from("new"), mode: 0o644 }]]));
  expect([existsSync(join(folder, "etc/shop")), readFileSync(join(folder, "etc/new"), "utf8")]).toEqual([false, "new"]);
  expect(readFileSync(join(folder, ".gitignore"), "utf8")).toBe(fixtureText("workload-files/gitignore"));
});
