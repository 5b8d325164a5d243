// These functions read the wire with code of their own, so that a change to the product's decoders cannot hide a change
// to the format.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { Duplex } from "node:stream";
import { onTestFinished } from "vitest";

/** The bytes of one connection. `sent` is what the side that opened it wrote. */
interface Capture {
  sent: Buffer[];
  received: Buffer[];
}

/** Returns a stream that stands for `far`, and adds all that passes through it to `captures`. */
export function capturing(far: Duplex, captures: Capture[]): Duplex {
  const capture = { sent: [], received: [] };
  captures.push(capture);
  const near = new Duplex({
    read() {},
    write(chunk, _, done) {
      capture.sent.push(Buffer.from(chunk));
      far.write(chunk, () => done());
    },
    final: (done) => far.end(() => done()),
  });
  far.on("data", (chunk) => {
    capture.received.push(Buffer.from(chunk));
    near.push(chunk);
  });
  far.on("error", () => {}).on("close", () => near.push(null));
  far.on("end", () => near.push(null)).resume();
  return near.on("close", () => far.destroy());
}

/** Listens at one socket path, and passes each connection on to another. Returns the list of their captures. */
export async function captureSocket(path: string, target: string): Promise<Capture[]> {
  const captures = [];
  const server = createServer((client) => {
    const far = capturing(connect(target), captures);
    client.on("error", () => {}).on("close", () => far.destroy());
    client.pipe(far).pipe(client);
  });
  onTestFinished(() => void server.close());
  await once(server.listen(path), "listening");
  return captures;
}

function jsonLines(bytes: Buffer) {
  const wholeLines = bytes.toString().split("\n").slice(0, -1);
  return wholeLines.map((line) => JSON.parse(line));
}

/** Pairs each request on a connection of JSON lines with its response, if it got one. */
export function callsIn({ sent, received }: Capture) {
  const responses = jsonLines(Buffer.concat(received)).filter((line) => !("method" in line || "progress" in line));
  return jsonLines(Buffer.concat(sent))
    .filter((line) => "method" in line)
    .map((request) => ({ request, response: responses.find(({ id }) => id === request.id) }));
}

/** Joins the payloads of yamux data frames, by stream. */
function streamsIn(chunks: Buffer[]) {
  const streams = new Map<number, Buffer>();
  for (let rest = Buffer.concat(chunks); rest.length >= 12; ) {
    const [isData, id] = [rest[1] === 0, rest.readUInt32BE(4)];
    const end = 12 + (isData ? rest.readUInt32BE(8) : 0);
    if (end > 12) streams.set(id, Buffer.concat([streams.get(id) ?? Buffer.alloc(0), rest.subarray(12, end)]));
    rest = rest.subarray(end);
  }
  return streams;
}

/** A tap's frame has a type, a request's number and a length. Type 0 holds an event as JSON, and the others a body. */
function tapEventsIn(bytes: Buffer) {
  const events = [];
  for (let at = 0; at + 9 <= bytes.length; ) {
    const end = at + 9 + bytes.readUInt32BE(at + 5);
    if (end > bytes.length) break;
    events.push(bytes[at] === 0 ? JSON.parse(bytes.toString("utf8", at + 9, end)) : { type: `frame ${bytes[at]}` });
    at = end;
  }
  return events;
}

/** Reads a tunnel that a laptop opened: each stream's header, the calls on the control stream, and the taps' events. */
export function readTunnel({ sent, received }: Capture) {
  const [fromLaptop, fromAgent] = [streamsIn(sent), streamsIn(received)];
  // A stream's header comes from the side that opened it. The laptop's streams have odd ids, and the agent's even ones.
  const opened = [...[...fromLaptop].filter(([id]) => id % 2 === 1), ...[...fromAgent].filter(([id]) => id % 2 === 0)];
  const streams = opened.map(([id, bytes]) => {
    const end = 2 + bytes.readUInt16BE();
    return { id, header: JSON.parse(bytes.subarray(2, end).toString()), rest: bytes.subarray(end) };
  });
  const calls = streams
    .filter(({ header }) => header.type === "control")
    .flatMap(({ id, rest }) => callsIn({ sent: [rest], received: [fromAgent.get(id) ?? Buffer.alloc(0)] }));
  const tapEvents = streams.filter(({ header }) => header.type === "tap").flatMap(({ rest }) => tapEventsIn(rest));
  return { headers: streams.map(({ header }) => header), calls, tapEvents };
}
