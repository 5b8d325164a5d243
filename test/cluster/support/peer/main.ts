// The one program at both ends of every test, in pods and on laptops.
//   peer serve              runs the servers of a pod
//   peer [--proxy ADDRESS]  runs the functions of calls.ts that its input asks for, one JSON object a line
import { hostname } from "node:os";
import { createInterface } from "node:readline";
import { parseArgs } from "node:util";
import * as calls from "./calls.ts";
import { dialThrough } from "./dial.ts";
import { endKeepAlive } from "./http-server.ts";
import { POD_PORTS } from "./ports.ts";

/** Traffic still arrives for a moment after a pod was told to stop. */
const SHUTDOWN_MS = 3000;

const CALLS = { ...calls };

async function handleCall(line: string) {
  const { id, name, args } = JSON.parse(line);
  try {
    console.log(JSON.stringify({ id, result: await CALLS[name](...args) }));
  } catch (error) {
    console.log(JSON.stringify({ id, error: String(error) }));
  }
}

const { values, positionals } = parseArgs({ options: { proxy: { type: "string" } }, allowPositionals: true });
if (positionals[0] === "serve") {
  void calls.serve(hostname(), { host: "0.0.0.0", ports: POD_PORTS });
  process.on("SIGTERM", () => {
    endKeepAlive();
    setTimeout(() => process.exit(), SHUTDOWN_MS);
  });
} else {
  if (values.proxy) dialThrough(values.proxy);
  createInterface(process.stdin)
    .on("line", handleCall)
    .on("close", () => process.kill(process.pid, "SIGKILL"));
}
