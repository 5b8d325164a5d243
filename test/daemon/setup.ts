import { Duplex } from "node:stream";
import { SocksClient } from "socks";
import { serveDaemon } from "../../src/daemon/serve.ts";
import { sampleAccess } from "../../src/demo/demo.ts";
import { startSampleCluster } from "../../src/demo/sample-cluster.ts";
import { fetchFrom } from "../../src/demo/sample-workload.ts";
import { dialDaemon } from "../../src/shared/ipc/daemon-client.ts";
import { SERVICES } from "../../src/shared/kube/objects.ts";
import { atFileEnd } from "../support/file-end.ts";
import { scratchFolder } from "../support/folders.ts";
import { ruleFor } from "../support/rules.ts";

export async function sampleCluster(plan = {}) {
  const sample = await startSampleCluster(plan);
  atFileEnd(() => sample.close());
  return {
    ...sample,
    /** What `products` answers to a pod that sends this key. */
    answerTo: async (key) => (await sample.fetch("http://products/", { "x-devtunnel-key": key })).text,
    isDiverted: (name = "products") =>
      Object.values(sample.cluster.store.get(SERVICES, "shop", name).spec.selector).includes("devtunnel-agent"),
  };
}

/** The sample's Access over a link that a test can break. While it is down, attempts hang for ever. */
export function breakable(sample) {
  const access = sampleAccess(sample);
  const carriers = new Set();
  const link = {
    up: true,
    attempts: 0,
    /** The daemon's bytes vanish, and nothing tells it. */
    silence() {
      link.up = false;
    },
    cut() {
      link.up = false;
      for (const carrier of carriers) carrier.destroy();
    },
    access: {
      ...access,
      async openTransport(signal) {
        link.attempts++;
        if (!link.up) await new Promise(() => {});
        const far = await access.openTransport(signal);
        const near = new Duplex({
          read() {},
          write: (chunk, _, done) => (link.up ? far.write(chunk, () => done()) : done()),
          final: (done) => far.end(() => done()),
        });
        far.on("data", (chunk) => link.up && near.push(chunk)).on("error", () => {});
        far.on("end", () => near.push(null)).on("close", () => near.push(null));
        far.resume();
        carriers.add(near.on("close", () => far.destroy()));
        return near;
      },
    },
  };
  return link;
}

export async function runningDaemon(sample, stateDir = scratchFolder()) {
  const link = breakable(sample);
  const daemon = await serveDaemon({ access: link.access, stateDir });
  atFileEnd(() => daemon.close());
  const client = await dialDaemon(stateDir);
  const summary = await client.call("summary", {});
  return { daemon, client, link, stateDir, summary, status: () => client.call("status", {}) };
}

export function interceptRequest(port, { key = "ana", service = "products" } = {}) {
  const rule = ruleFor(key);
  return { namespace: "shop", service, rule, ports: [{ to: { host: "localhost", port } }] };
}

export async function throughProxy(socks, url) {
  const [ipaddress, proxyPort] = socks.split(":");
  const proxy = { ipaddress, port: Number(proxyPort), type: 5 };
  const dial = async (host, port) =>
    (await SocksClient.createConnection({ proxy, command: "connect", destination: { host, port } })).socket;
  return (await fetchFrom({ dial }, url)).text;
}
