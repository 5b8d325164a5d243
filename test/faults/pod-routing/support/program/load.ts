// Steady unkeyed load through several entrances at once, on new and on kept-alive connections.
import { setTimeout as delay } from "node:timers/promises";
import { clientFor, type Entrance, sendOnce } from "./client.ts";

const PAUSE_MS = 125;
/** One kept-alive caller dials again every second or two, so it follows the routers in and out. The other never does. */
const REQUESTS_PER_CONNECTION = [12, Number.POSITIVE_INFINITY];

interface Failure {
  entrance: string;
  connection: "new" | "kept-alive";
  /** Milliseconds since 1970. */
  sentAt: number;
  error: string;
}

export interface LoadReport {
  /** How many requests have ended, by the name of their entrance. */
  sent: Record<string, number>;
  failures: Failure[];
}

let report: LoadReport;
let isRunning = false;
let callers: Promise<void>[] = [];

async function count({ name }: Entrance, connection: Failure["connection"], send: () => Promise<string>) {
  const sentAt = Date.now();
  try {
    if ((await send()) === "laptop") throw new Error("an unkeyed request reached the laptop");
  } catch (error) {
    report.failures.push({ entrance: name, connection, sentAt, error: String(error) });
  }
  report.sent[name]++;
}

/** A request does not wait for the one before it, so that one that hangs does not hide how long an outage lasts. */
async function callOnNewConnections(entrance: Entrance) {
  const requests: Promise<void>[] = [];
  for (; isRunning; await delay(PAUSE_MS)) requests.push(count(entrance, "new", () => sendOnce(entrance)));
  await Promise.all(requests);
}

async function callOnKeptAlive(entrance: Entrance, perConnection: number) {
  while (isRunning) {
    const client = clientFor(entrance);
    for (let sent = 0; sent < perConnection && isRunning; sent++) {
      await count(entrance, "kept-alive", () => client.send());
      await delay(PAUSE_MS);
    }
    client.close();
  }
}

/** Starts about 24 requests a second through each entrance. */
export function startLoad(entrances: Entrance[]) {
  if (isRunning) throw new Error("a process runs one load at a time");
  report = { sent: Object.fromEntries(entrances.map(({ name }) => [name, 0])), failures: [] };
  isRunning = true;
  callers = entrances.flatMap((entrance) => [
    callOnNewConnections(entrance),
    ...REQUESTS_PER_CONNECTION.map((perConnection) => callOnKeptAlive(entrance, perConnection)),
  ]);
}

export function loadReport() {
  return report;
}

/** Waits for the requests that are under way. */
export async function stopLoad() {
  isRunning = false;
  await Promise.all(callers);
  return report;
}
