import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { isRunning, readProcessRecord } from "../../src/shared/ipc/process-record.ts";
import { DEPLOYMENTS, ENDPOINT_SLICES, PODS, SERVICES } from "../../src/shared/kube/objects.ts";
import { apiServer, listOf, sendEvent } from "../shared/kube/api-server.ts";
import { startCli } from "../support/cli.ts";
import { scratchFolder } from "../support/folders.ts";

/** A user with a home of their own, who runs the built command. */
export function newUser(extraEnv = {}) {
  const home = scratchFolder();
  const stateDir = join(home, "state");
  const env = {
    PATH: process.env.PATH,
    HOME: home,
    KUBECONFIG: join(home, "kubeconfig"),
    DEVTUNNEL_STATE_DIR: stateDir,
  };
  onTestFinished(() => {
    const pid = readProcessRecord(stateDir)?.pid;
    if (pid && isRunning(pid)) process.kill(pid, "SIGKILL");
  });
  const start = (...args) => startCli(args, { env: { ...env, ...extraEnv } });
  const run = (...args) => start(...args).ended;
  return { home, stateDir, start, run, json: async (...args) => JSON.parse((await run(...args, "-o", "json")).stdout) };
}

/** The contexts `one` (current) and `two`, which both lead to `target`. */
export function writeKubeconfig({ home }, target, user = { token: "token" }) {
  const cluster = {
    server: target.server,
    "certificate-authority-data": Buffer.from(target.ca.data).toString("base64"),
  };
  const config = {
    "current-context": "one",
    clusters: [{ name: "cluster", cluster }],
    users: [{ name: "user", user }],
    contexts: ["one", "two"].map((name) => ({
      name,
      context: { cluster: "cluster", user: "user", namespace: "shop" },
    })),
  };
  writeFileSync(join(home, "kubeconfig"), JSON.stringify(config));
}

/** Serves the sample cluster as an API server does: reads, watches, and a port-forward to its agent. */
export function sampleApiServer(sample, { refuse = () => undefined } = {}) {
  const { store } = sample.cluster;
  const respond = (request, response) => {
    const refusal = refuse(request);
    if (refusal || !response) return refusal;
    const [, namespace, plural, name] = /^\/(?:api|apis\/[^/]+)\/v1(?:\/namespaces\/([^/]+))?\/(\w+)\/?(.*)/.exec(
      request.path,
    );
    const resource = [DEPLOYMENTS, PODS, SERVICES, ENDPOINT_SLICES].find((each) => each.plural === plural);
    if (name) return store.get(resource, namespace, name) ?? [404, { message: "not found" }];
    const terms = request.query.get("labelSelector")?.split(",") ?? [];
    const labels = Object.fromEntries(terms.map((term) => [term.split("=")[0], term.split("=")[1] ?? true]));
    if (!request.query.has("watch")) return listOf(store.list(resource, { namespace, labels }));
    response.flushHeaders();
    const sendChange = (change) =>
      resource === SERVICES &&
      change.resource === SERVICES &&
      sendEvent(response, change.deleted ? "DELETED" : "MODIFIED", change.object);
    response.on("close", store.subscribe(sendChange));
  };
  const onSocket = async (socket) => {
    socket.pause();
    const transport = await sample.openTransport();
    for (const channel of [0, 1]) socket.send(Buffer.of(channel, 0, 0));
    transport.on("data", (chunk) => socket.send(Buffer.concat([Buffer.of(0), chunk])));
    transport.on("error", () => {}).on("close", () => socket.close());
    socket.on("message", (message) => transport.write(message.subarray(1))).on("close", () => transport.destroy());
    socket.on("error", () => {}).resume();
    transport.resume();
  };
  return apiServer(respond, { onSocket });
}
