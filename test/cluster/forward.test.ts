import { once } from "node:events";
import { type AddressInfo, connect, createServer } from "node:net";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { isRunning } from "../../src/shared/ipc/process-record.ts";
import { until } from "../support/until.ts";
import type { Developer } from "./support/developer.ts";
import { expectRefusal, podOf } from "./support/expectations.ts";
import { freePorts, running } from "./support/foreground.ts";
import { launchKubectl } from "./support/kubectl.ts";
import { Namespace } from "./support/namespace.ts";
import type { Peer } from "./support/peer.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, PORT, service, statefulSet } from "./support/workloads.ts";

const namespace = new Namespace("forward");
let ana: Developer;
let laptop: Peer;
let replicaSet: string;

function daemonSet(name: string) {
  const [{ spec }] = deployment(name) as { spec: { selector: object; template: object } }[];
  const { selector, template } = spec;
  return { apiVersion: "apps/v1", kind: "DaemonSet", metadata: { name }, spec: { selector, template } };
}

beforeAll(async () => {
  const [stuck] = deployment("stuck") as { spec: { template: { spec: object } } }[];
  await namespace.create(
    deployment("web", { ports: [PORT.http, PORT.lines, PORT.udp, { name: "alt", port: 28080, targetPort: 8080 }] }),
    deployment("rolling"),
    statefulSet("db", { replicas: 1 }),
    daemonSet("each"),
    service("bare", { spec: { selector: null } }),
    service("headless", { app: "web", ports: [{ port: 7000, targetPort: 8080 }], spec: { clusterIP: "None" } }),
  );
  const spec = { ...stuck.spec.template.spec, nodeSelector: { nowhere: "true" } };
  await namespace.apply({ apiVersion: "v1", kind: "Pod", metadata: { name: "stuck" }, spec });
  replicaSet = (await namespace.get("replicasets", "--selector", "app=web")).items[0].metadata.name;
  ana = await namespace.developer("ana", { token: await namespace.tokenWithRole("edit") });
  laptop = await ana.peer();
});
afterAll(() => namespace.close());

/** Starts a forward that lasts until the test ends, and returns its local ports. */
async function forward(...argv: string[]) {
  const command = running(ana.start("forward", ...argv));
  onTestFinished(async () => void (await command.stop()));
  await command.prints("Forwarding from");
  const ports = [...command.stdout.matchAll(/127\.0\.0\.1:(\d+)/g)].map(([, port]) => `127.0.0.1:${port}`);
  return { command, ports };
}

// A and B are free local ports. A row with a fixed port has an address of its own, so that rows do not clash.
const ACCEPTED = [
  "db-0 A:8080",
  "pod/db-0 A:web B:7000",
  "po/db-0 :8080",
  "pods/db-0 0:8080 --address 127.0.0.1",
  "Pod/db-0 web --address 127.0.3.1",
  "pod/db-0 7000 8080:8080 --address=127.0.3.2,127.0.3.3",
  "svc/web A:80",
  "service/web A:http B:tcp-lines --pod-running-timeout 1m30s",
  "services/web alt --address 127.0.3.4",
  "svc/web 28080 --address 127.0.3.5 --address 127.0.3.6",
  "svc/web :http --address localhost,127.0.3.7",
  "svc/headless A:7000",
  "deploy/web A:8080",
  "deployment.apps/web A:web",
  "deployments.v1.apps/web A:1234",
  "sts/db A:8080",
  "statefulset/db :web",
  "rs/RS A:8080",
  "replicaset/RS A:8080",
  "ds/each A:8080",
  "daemonsets/each A:web",
];
const REFUSED = [
  "svc/web",
  "svc/wbe A:80",
  "svc/web A:8080",
  "svc/web A:nameless",
  "svc/web A:udp",
  "svc/bare A:80",
  "db-0 A:nameless",
  "db-0 A:0",
  "db-0 A:",
  "db-0 70000:80",
  "db-0 web:8080",
  "db-0 A:80 --address example.com",
  "db-0 A:80 --address 192.0.2.1",
  "db-0 A:80 --pod-running-timeout 0s",
  "db-0 A:80 --pod-running-timeout 5",
  "stuck A:80 --pod-running-timeout 1s",
  "configmap/peer A:80",
  "svc/web/http A:80",
];

/** Returns whether the command failed, its `Forwarding from` lines, and who responds on the first port. */
async function outcome(child: Parameters<typeof running>[0], argv: string[], lines?: number) {
  const command = running(child);
  const printed = () => command.stdout.match(/^Forwarding from .*$/gm) ?? [];
  await until(() => command.code !== undefined || printed().length >= (lines ?? 1), { ...EVENTUALLY, interval: 20 });
  if (command.code !== undefined) return { failed: command.code !== 0, lines: printed() };
  const [, first, remote] = /from (\S+) -> (\d+)/.exec(printed()[0]) ?? [];
  const by = remote === "8080" ? (await laptop.request(`http://${first}/`)).by : undefined;
  await command.stop();
  const isFree = argv.some((word) => /^0?:/.test(word));
  return { failed: false, by, lines: printed().map((line) => (isFree ? line.replace(/:\d+ /, ":FREE ") : line)) };
}

test.concurrent.for([...ACCEPTED, ...REFUSED])("forward %s does as kubectl does", async (form, { expect }) => {
  const [A, B] = await freePorts(2);
  const argv = form.replace(/\b(A|B|RS)\b/g, (word) => String({ A, B, RS: replicaSet }[word])).split(" ");
  const ours = await outcome(ana.start("forward", ...argv), argv);
  const kubectl = launchKubectl("--namespace", namespace.name, "port-forward", ...argv);
  expect(ours).toEqual(await outcome(kubectl, argv, ours.lines.length || 1));
  expect(ours.failed).toBe(REFUSED.includes(form));
});

test("a refusal says what is wrong, and a busy port names its holder", async () => {
  const [misspelt, udp, stuck] = await Promise.all([
    ana.attempt("forward", "svc/webb", ":80"),
    ana.attempt("forward", "svc/web", ":udp"),
    ana.attempt("forward", "stuck", ":80", "--pod-running-timeout", "1s"),
  ]);
  expectRefusal(misspelt, 1, 'Did you mean "web"?');
  expectRefusal(udp, 1, "devtunnel proxy --map udp://");
  expectRefusal(stuck, 1, "Pending (Unschedulable)");
  const { command, ports } = await forward("svc/web", ":80");
  const busy = await ana.attempt("forward", "svc/web", ":80", `${ports[0].split(":")[1]}:80`);
  expectRefusal(busy, 1, `devtunnel forward service/web (pid ${command.pid}) holds that port`);
});

test("a reset, a refusal and a stalled gigabyte fail only their own connections", async () => {
  const { command, ports } = await forward("-l", "app in (web,other),tier!=db", ":8080", ":7000", ":1");
  const [http, lines, closed] = ports;
  const open = await laptop.openLines(lines);
  await expect(laptop.request(`http://${http}/reset`)).rejects.toThrow();
  await expect(laptop.request(`http://${closed}/`)).rejects.toThrow();
  await command.prints("nothing listens there");
  const quitter = await ana.peer();
  expect(await quitter.stall("download", `http://${http}`, "down", {})).toBeLessThan(200 << 20);
  expect(await laptop.say(open.id, "hi")).toMatch(/^web-.* hi$/);
  await quitter.close();
  const transfer = async () => (await laptop.request(`http://${http}/transfer?id=down`)).transfer;
  await expect.poll(transfer, EVENTUALLY).toMatchObject({ cancelled: true });
});

test("a client that half-closes gets a response that comes seconds later", async () => {
  const { ports } = await forward("svc/web", ":80");
  const response = await laptop.exchange(ports[0], "GET /later HTTP/1.1\r\nHost: web\r\nConnection: close\r\n\r\n");
  expect(response).toContain(`${"x".repeat(1 << 20)}","last":true}`);
});

test("a rollout fails no new connection, and a pod that is made again is found again", async () => {
  const [rolling, named] = await Promise.all([forward("svc/rolling", ":80"), forward("db-0", ":8080")]);
  const responder = async () => (await laptop.request(`http://${rolling.ports[0]}/`)).by;
  const first = await responder();
  // Any pod needs this pause to lose no request, because its Service's callers learn of its shutdown a moment late.
  const containers = [{ name: "peer", lifecycle: { preStop: { sleep: { seconds: 2 } } } }];
  await namespace.kubectl(
    "patch",
    "deploy/rolling",
    "-p",
    JSON.stringify({ spec: { template: { spec: { containers } } } }),
  );
  await namespace.kubectl("delete", "pod/db-0", "--wait=false");
  await expect.poll(responder, EVENTUALLY).not.toBe(first);
  const second = await responder();
  await namespace.kubectl("rollout", "restart", "deploy/rolling");
  for (let by = second; by === second; by = await responder());
  await named.command.prints("Moved to the pod db-0");
  expect((await laptop.request(`http://${named.ports[0]}/`)).by).toBe("db-0");
});

test("it outlives a dropped link, and holds a connection that is made meanwhile", async () => {
  const config = await namespace.kubeconfig();
  const { cluster } = config.clusters[0];
  const api = new URL(cluster.server);
  const sockets = [];
  const link = createServer((near) => {
    const far = connect(Number(api.port || 443), api.hostname);
    sockets.push(...[near, far].map((socket) => socket.on("error", () => {})));
    near.pipe(far).pipe(near);
  });
  const cut = () => link.close() && sockets.splice(0).map((socket) => socket.destroy());
  onTestFinished(() => void cut());
  await once(link.listen(0, "127.0.0.1"), "listening");
  const { port } = link.address() as AddressInfo;
  cluster["tls-server-name"] ??= api.hostname;
  cluster.server = `https://127.0.0.1:${port}`;
  const kubeconfig = await ana.write("linked", JSON.stringify(config));

  const { command, ports } = await forward("svc/web", ":80", "--kubeconfig", kubeconfig);
  cut();
  await command.prints("keeps trying");
  const held = laptop.request(`http://${ports[0]}/`);
  await command.prints("Handling connection for");
  link.listen(port, "127.0.0.1");
  expect((await held).by).toEqual(podOf("web"));
});

test("--detach shows in status without a connection, until --stop or disconnect", async () => {
  const [web, db] = await Promise.all([
    ana.json("forward", "svc/web", ":80", "--detach"),
    ana.json("forward", "sts/db", ":web", "--detach"),
  ]);
  const responder = async ({ ports }) => (await laptop.request(`http://127.0.0.1:${ports[0].local}/`)).by;
  expect([await responder(web), await responder(db)]).toEqual([podOf("web"), "db-0"]);
  const { code, stdout } = await ana.attempt("status", "-o", "json");
  expect({ code, ...JSON.parse(stdout) }).toMatchObject({
    code: 3,
    connected: false,
    healthy: false,
    forwards: expect.arrayContaining([expect.objectContaining({ target: "service/web", state: "active" })]),
  });
  await ana.run("forward", "--stop", "svc/web");
  await expect(responder(web)).rejects.toThrow("ECONNREFUSED");
  expect((await ana.json("forward", "--list")).forwards).toMatchObject([{ target: "statefulset/db", pod: "db-0" }]);
  expect((await ana.run("disconnect")).stdout).toContain("Stopped forwarding");
  await expect(responder(db)).rejects.toThrow("ECONNREFUSED");
  await until(() => !isRunning(db.pid));
});
