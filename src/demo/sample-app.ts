import { createServer, type IncomingMessage, request, type Server } from "node:http";
import type { Socket } from "node:net";
import { text } from "node:stream/consumers";
import { KEY_HEADER } from "../shared/net/routing/carriers.ts";
import { messageOf } from "../shared/util/errors.ts";

/** Reaches the cluster's Services by name: a pod's network, or the laptop's tunnel. */
export interface Dialer {
  dial(host: string, port: number): Promise<Socket>;
}

export interface SampleResponse {
  status: number;
  text: string;
}

/** The headers that the sample's services forward, as a tracing library would. */
const PASSED_ON = ["baggage", "tracestate", KEY_HEADER];

/** Answers with `line`, followed by whatever the Service `next` answers to the same URL. */
export function sampleApp(line: string, network: Dialer, next: string | undefined): Server {
  return createServer(async (incoming, response) => {
    const headers = Object.entries(incoming.headers).filter(([name]) => PASSED_ON.includes(name));
    const rest = next
      ? await fetchFrom(network, `http://${next}`, Object.fromEntries(headers), incoming.url).catch(badGateway)
      : { status: 200, text: "" };
    response.writeHead(rest.status, { "content-type": "text/plain" }).end(`${line}\n${rest.text}`);
  });
}

/** One GET, on a connection of its own. `path` replaces that of `url`. */
export async function fetchFrom(
  network: Dialer,
  url: string,
  headers: IncomingMessage["headers"] = {},
  path?: string,
): Promise<SampleResponse> {
  const target = new URL(url);
  const socket = await network.dial(target.hostname, Number(target.port || 80));
  try {
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      const options = { headers: { host: target.host, ...headers }, createConnection: () => socket };
      request(target, { ...options, ...(path && { path }) }, resolve)
        .on("error", reject)
        .end();
    });
    return { status: response.statusCode ?? 0, text: await text(response) };
  } finally {
    socket.destroy();
  }
}

function badGateway(error: unknown): SampleResponse {
  return { status: 502, text: `${messageOf(error)}\n` };
}
