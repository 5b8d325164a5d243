import { onTestFinished } from "vitest";
import { PortRouter } from "../../../../src/shared/net/http/port-router.ts";
import { Mux } from "../../../../src/shared/net/multiplexer/multiplexer.ts";
import { RouteTable } from "../../../../src/shared/net/routing/route-table.ts";
import { splice } from "../../../../src/shared/net/splice.ts";
import {
  confirmStream,
  refuseStream,
  waitForConfirmation,
} from "../../../../src/shared/protocol/tunnel/stream-header.ts";
import { UserError } from "../../../../src/shared/util/errors.ts";
import { dial, refusingPort, tcpServer } from "../../../support/loopback.ts";
import { ruleFor } from "../../../support/rules.ts";

/** A route whose streams cross a real multiplexer on their way to `port`. */
export async function laptop(key, port, more = {}) {
  const target = {
    rule: ruleFor(key, more),
    port,
    matches: 0,
    gone: false,
    onMatch: () => target.matches++,
    async connect() {
      if (target.gone) throw new UserError("The laptop is gone.", { code: "laptop-gone" });
      const stream = agentEnd.open();
      await waitForConfirmation(stream);
      return stream;
    },
    vanish() {
      target.gone = true;
      agentEnd.close(new Error("The link is dead."));
    },
    streams: () => agentEnd.streams,
  };
  const onStream = async (stream) => {
    const socket = await dial(target.port).catch(() => undefined);
    if (!socket) return refuseStream(stream, new Error(`Nothing listens on localhost:${target.port}.`));
    confirmStream(stream);
    splice(stream, socket);
  };
  const link = await tcpServer((socket) => new Mux(socket, { side: "client", onStream }));
  const agentEnd = new Mux(await dial(link), { side: "server", onStream: (stream) => stream.destroy() });
  onTestFinished(() => agentEnd.close());
  return target;
}

/** Starts a router whose pods listen on port `pods`. Tests may change `pods` and `table` at any time. */
export async function startRouter(pods, routes = []) {
  const state = { pods, table: new RouteTable(routes), seen: 0, dials: 0, logs: [] };
  const router = new PortRouter({
    table: () => state.table,
    dialPods: () => ++state.dials && dial(state.pods),
    onRequest: () => state.seen++,
    log: (text) => state.logs.push(text),
  });
  onTestFinished(() => router.close());
  return Object.assign(state, { router, port: await tcpServer((socket) => router.accept(socket)) });
}

/** Puts the server at `port` behind the router: as the pods, or on the laptop that holds `key`. */
export async function startRouterFor(key, port) {
  return key === "ana" ? startRouter(await refusingPort(), [await laptop(key, port)]) : startRouter(port);
}

/** The keys for tests that must pass both for the pods ("nobody") and for a laptop ("ana"). */
export const KEYS = ["nobody", "ana"];
