// Steady unkeyed load that notices every failed request. Nothing is ever retried.
import { lookup } from "node:dns/promises";
import { Agent, get } from "node:http";
import type { Socket } from "node:net";
import { text } from "node:stream/consumers";
import { setTimeout as delay } from "node:timers/promises";

/** The kernel resends a lost SYN after one second, which would hide a short outage. So the limit is below that. */
const CONNECT_MS = 800;
const RESPONSE_MS = 5000;
const PAUSE_MS = 25;

/**
 * How many requests each caller sends on one connection. Kept-alive callers dial again at times, so they reach the
 * agent too.
 */
const CALLERS = [1, 1, 60, 600];

export interface LoadReport {
  sent: number;
  /** How many requests each pod or laptop responded to. */
  servedBy: Record<string, number>;
  /** Times are milliseconds since 1970, on the pod's clock. */
  failures: { sentAt: number; failedAt: number; caller: "new" | "kept-alive"; error: string }[];
}

let report: LoadReport;
let running = false;
let callers: Promise<void>[] = [];

function limitConnecting(socket: Socket) {
  // On a busy machine the timer may run before a connection that was made in time is reported.
  const giveUp = () => setImmediate(() => socket.connecting && socket.destroy(new Error("connect timed out")));
  if (socket.connecting) setTimeout(giveUp, CONNECT_MS);
}

function send(url: URL, agent: Agent): Promise<string> {
  return new Promise((resolve, reject) => {
    const outgoing = get(url, { agent, signal: AbortSignal.timeout(RESPONSE_MS) }, (response) => {
      const by = (body: string) => {
        if (response.statusCode !== 200) throw new Error(`${response.statusCode} ${body}`);
        return JSON.parse(body).by;
      };
      text(response).then(by).then(resolve, reject);
    });
    outgoing.on("socket", limitConnecting).on("error", reject);
  });
}

async function keepCalling(url: URL, perConnection: number) {
  const caller = perConnection > 1 ? "kept-alive" : "new";
  while (running) {
    const agent = new Agent({ keepAlive: perConnection > 1, maxSockets: 1 });
    for (let count = 0; count < perConnection && running; count++) {
      const sentAt = Date.now();
      try {
        const by = await send(url, agent);
        report.servedBy[by] = (report.servedBy[by] ?? 0) + 1;
      } catch (error) {
        report.failures.push({ sentAt, failedAt: Date.now(), caller, error: String(error) });
      }
      report.sent++;
      await delay(PAUSE_MS);
    }
    agent.destroy();
  }
}

/** Starts about 150 requests a second. The name is resolved once, so that DNS has no part in the count. */
export async function startLoad(target: string) {
  if (running) throw new Error("a peer runs one load at a time");
  const url = new URL(target);
  url.hostname = (await lookup(url.hostname, 4)).address;
  report = { sent: 0, servedBy: {}, failures: [] };
  running = true;
  callers = CALLERS.map((perConnection) => keepCalling(url, perConnection));
}

export function loadReport() {
  return report;
}

/** Waits for the requests that are under way. */
export async function stopLoad() {
  running = false;
  await Promise.all(callers);
  return report;
}
