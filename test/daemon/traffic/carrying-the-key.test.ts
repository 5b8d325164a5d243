import { spawn } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test } from "vitest";
import { splice } from "../../../src/shared/net/splice.ts";
import { scratchFolder } from "../../support/folders.ts";
import { freePort, localServer, tcpServer } from "../../support/loopback.ts";
import { until } from "../../support/until.ts";
import { interceptRequest, runningDaemon, sampleCluster } from "../setup.ts";

const page = readFileSync(new URL("../../../docs/guides/carrying-the-key.md", import.meta.url), "utf8");
const [propagation, plainServer, copyingServer] = [...page.matchAll(/```js\n(.*?)```/gs)].map(([, code]) => code);

/** Runs the page's code as a frontend whose `products` is intercepted. Returns a function that asks who responds. */
async function frontend(server, preload = "") {
  const sample = await sampleCluster();
  await (await runningDaemon(sample)).client.call("intercept", interceptRequest(await localServer("laptop")));
  const products = await tcpServer(async (socket) => splice(socket, await sample.client.dial("products", 80)));
  const [folder, port] = [scratchFolder(), await freePort()];
  writeFileSync(join(folder, "server.cjs"), server);
  writeFileSync(join(folder, "propagation.cjs"), preload);
  const NODE_PATH = fileURLToPath(new URL("../../../node_modules", import.meta.url));
  const child = spawn(process.execPath, ["--require", "./propagation.cjs", "server.cjs"], {
    cwd: folder,
    env: { NODE_PATH, PORT: String(port), PRODUCTS_URL: `http://127.0.0.1:${products}/` },
    stdio: ["ignore", "ignore", "inherit"],
  });
  onTestFinished(() => void child.kill());
  const ask = async (headers) => (await (await fetch(`http://127.0.0.1:${port}/`, { headers })).text()).split(" ")[0];
  await until(() => ask({}), { interval: 100 });
  return ask;
}

const IN_BAGGAGE = { baggage: "team=web,devtunnel-key=ana" };

test.each([
  ["with the OpenTelemetry SDK", plainServer, propagation],
  ["without it", copyingServer, ""],
])("the example %s passes each request's own key on", async (_, server, preload) => {
  const ask = await frontend(server, preload);
  const responders = await Promise.all([IN_BAGGAGE, {}, IN_BAGGAGE, {}].map(ask));
  expect(responders).toEqual(["laptop", "products", "laptop", "products"]);
});

test("the same service drops the key without the example's preload", async () => {
  expect(await (await frontend(plainServer))(IN_BAGGAGE)).toBe("products");
});
