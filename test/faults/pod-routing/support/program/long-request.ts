// Requests that last as long as a test likes: the application responds only once it has the whole body.
import { once } from "node:events";
import { request } from "node:http";
import { text } from "node:stream/consumers";
import type { Entrance } from "./client.ts";

const unfinished: (() => Promise<{ by?: string; body?: string; error?: string }>)[] = [];

/** Sends a request's head and the first half of its body. */
export async function beginLongRequest({ address, port, host }: Entrance) {
  const outgoing = request({ host: address, port, method: "POST", headers: { host }, agent: false });
  const outcome = once(outgoing, "response")
    .then(async ([response]) => JSON.parse(await text(response)))
    .then(
      ({ by, body }) => ({ by, body }),
      (error) => ({ error: String(error) }),
    );
  await new Promise((resolve) => outgoing.on("error", () => {}).write("first half, ", resolve));
  unfinished.push(() => {
    outgoing.end("second half");
    return outcome;
  });
}

/** Returns, for each request, who responded and the body that they received. */
export function finishLongRequests() {
  return Promise.all(unfinished.splice(0).map((finish) => finish()));
}
