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

export async function sampleCluster(options = {}) {
  const sample = await startSampleCluster(options);
  atFileEnd(() => sample.close());
  return {
    ...sample,
    /** Returns the response body that a pod gets from `products` when it sends this routing key. */
    answerTo: async (key) => (await sample.fetch("http://products/", { "x-devtunnel-key": key })).text,
    isDiverted: (name = "products") =>
      Object.values(sample.cluster.store.get(SERVICES, "shop", name).spec.selector).includes("devtunnel-agent"),
  };
}

/** Reaches the sample's agent over a link that a test can break. While the link is down, connection attempts hang. */
export function breakable(sample) {
  const access = sampleAccess(sample);
  const transports = new Set();
  const link = {
    up: true,
    attempts: 0,
    /** Drops the daemon's bytes without closing the connection. */
    silence() {
      link.up = false;
    },
    cut() {
      link.up = false;
      for (const transport of transports) transport.destroy();
    },
    access: {
      ...access,
      async openTransport(signal) {
        link.attempts++;
        if (!link.up) await new Promise(() => {});
        const agentSide = await access.openTransport(signal);
        const daemonSide = new Duplex({
          read() {},
          write: (chunk, _, done) => (link.up ? agentSide.write(chunk, () => done()) : done()),
          final: (done) => agentSide.end(() => done()),
        });
        agentSide.on("data", (chunk) => link.up && daemonSide.push(chunk)).on("error", () => {});
        agentSide.on("end", () => daemonSide.push(null)).on("close", () => daemonSide.push(null));
        agentSide.resume();
        transports.add(daemonSide.on("close", () => agentSide.destroy()));
        return daemonSide;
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
