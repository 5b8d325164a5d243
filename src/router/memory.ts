// Bounds the router's memory, which counts against its pod's limit. Each connection and stream holds little, because
// the router passes backpressure on. This guards against very many of them.
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import type { Router } from "./router.ts";

const CHECK_EVERY_MS = 50;
const RECOVERY_CHECK_MS = 1000;
/** Below this resident size there is nothing to check. */
const QUIET_BYTES = 96 << 20;
/** With this much in use after a garbage collection, new connections go straight to the application. */
const OVERLOADED_BYTES = 40 << 20;
/** With this much, the connections that hold the most are reset. */
const SHEDDING_BYTES = 56 << 20;

function usedBytes(): number {
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

export function guardMemory({ ports }: Router, log: (text: string) => void): void {
  let collectGarbage: (() => void) | undefined;
  let wasOverloaded = false;
  let collectedAt = 0;

  function liveBytes(): number {
    if (process.memoryUsage.rss() < QUIET_BYTES && !wasOverloaded) return 0;
    const used = usedBytes();
    // A collection stops all traffic for some milliseconds, so it is forced only before a connection would be reset, and
    // now and then under overload. A router that has left the path allocates too little to start one by itself.
    const isDue = wasOverloaded && performance.now() - collectedAt > RECOVERY_CHECK_MS;
    if (used < SHEDDING_BYTES && !isDue) return wasOverloaded ? used : 0;
    collectedAt = performance.now();
    setFlagsFromString("--expose-gc");
    collectGarbage ??= runInNewContext("gc") as () => void;
    // The first collection only schedules the release of the buffers.
    collectGarbage();
    collectGarbage();
    return usedBytes();
  }

  setInterval(() => {
    const bytes = liveBytes();
    const isOverloaded = bytes > OVERLOADED_BYTES;
    if (isOverloaded !== wasOverloaded) log(isOverloaded ? "Overloaded: taking no new connections" : "Recovered");
    wasOverloaded = isOverloaded;
    for (const port of ports.values()) {
      port.isOverloaded = isOverloaded;
      if (bytes > SHEDDING_BYTES) port.callers.shed(1 - OVERLOADED_BYTES / bytes);
    }
  }, CHECK_EVERY_MS).unref();
}
