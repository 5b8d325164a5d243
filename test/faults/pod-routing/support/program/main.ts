// The program in the pods and on the laptop of the pod routing tests. It is started and called as the cluster tests'
// peer is (cluster/support/peer/main.ts), with an application and calls of its own.
import { hostname } from "node:os";
import { createInterface } from "node:readline";
import { runInPod } from "./application.ts";
import * as calls from "./calls.ts";

const CALLS = { ...calls };

async function handleCall(line: string) {
  const { id, name, args } = JSON.parse(line);
  try {
    console.log(JSON.stringify({ id, result: await CALLS[name](...args) }));
  } catch (error) {
    console.log(JSON.stringify({ id, error: String(error) }));
  }
}

if (process.argv[2] === "serve") void runInPod(hostname());
else {
  createInterface(process.stdin)
    .on("line", handleCall)
    .on("close", () => process.kill(process.pid, "SIGKILL"));
}
