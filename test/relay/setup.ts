import { onTestFinished } from "vitest";
import { RelayLink } from "../../src/agent/gateway/relay-link.ts";
import { startRelay } from "../../src/relay/relay.ts";
import { Keyring } from "../../src/shared/gateway/tokens/keyring.ts";
import { issueToken } from "../../src/shared/gateway/tokens/token.ts";
import { waitForConfirmation, writeStreamHeader } from "../../src/shared/protocol/tunnel/stream-header.ts";
import { openGatewayStream } from "../../src/shared/tunnel/gateway-client.ts";
import { openTunnel, startTunnelSession } from "../../src/shared/tunnel/session.ts";
import { until } from "../support/until.ts";

/** Creates a keyring and a log, with functions to issue and revoke tokens. */
export function tokens() {
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  const logged = [];
  const log = (text) => logged.push(text);
  const keyring = new Keyring(log, stop.signal);
  return {
    keyring,
    logged,
    log,
    issue(name, options = {}, now = new Date()) {
      const { token, record } = issueToken({ name, role: "developer", ...options }, now);
      keyring.set([...keyring.records, record]);
      return token;
    },
    revoke: (name) => keyring.set(keyring.records.filter((record) => record.name !== name)),
  };
}

export function agentInfoOf({ pod: { metadata } }, serves = [metadata.namespace]) {
  return { namespace: metadata.namespace, pod: metadata.name, version: "1.0.0", serves };
}

export async function relay(options = {}) {
  const keys = tokens();
  const start = (port) => startRelay({ host: "127.0.0.1", port, keyring: keys.keyring, log: keys.log, ...options });
  let running = await start(0);
  onTestFinished(() => running.close());
  const { port } = running;
  const url = `${options.tls ? "wss" : "ws"}://127.0.0.1:${port}${options.pathPrefix ?? ""}`;
  return {
    ...keys,
    url,
    port,
    async restart() {
      running.close();
      running = await start(port);
    },
    /** Connects a sample agent to the relay. Resolves to its link once registration has succeeded or failed. */
    async attach(agent, { cluster = "staging", serves = undefined, token = undefined, ca = undefined } = {}) {
      token ??= keys.issue(`agent-${keys.keyring.records.length}`, { role: "agent", clusters: cluster });
      const target = async () => ({ url, token, ca });
      const link = new RelayLink({
        agent: agent.process,
        agentInfo: agentInfoOf(agent, serves),
        target,
        log: keys.log,
      });
      agent.process.relayThrough(link);
      onTestFinished(() => link.close());
      await until(() => link.state.cluster ?? link.state.problem);
      return link;
    },
  };
}

/** Opens a tunnel session over `openTransport`, without a daemon. */
export async function sessionOver(openTransport, name = "ana") {
  const mux = await openTunnel({ openTransport }, (stream) => stream.destroy(), new AbortController().signal);
  onTestFinished(() => mux.close());
  const session = await startTunnelSession(mux, { owner: { name, secret: name.padEnd(16, "-") }, keep: ["one"] });
  return {
    ...session,
    call: session.agent.call.bind(session.agent),
    /** Resolves to `connected`, or to the code of the refusal. */
    dial(host, port) {
      const stream = mux.open();
      writeStreamHeader(stream, { type: "dial", host, port, confirm: true });
      return waitForConfirmation(stream).then(
        () => "connected",
        (error) => error.code,
      );
    },
  };
}

export function tunnelTo({ url }, token, query = {}) {
  return sessionOver(() =>
    openGatewayStream({ url, token }, "/v1/tunnel", { cluster: "staging", namespace: "shop", ...query }),
  );
}
