import fc from "fast-check";
import { expect, test } from "vitest";
import { MalformedHttpError } from "../../../../src/shared/net/http/http1/malformed.ts";
import { RequestReader } from "../../../../src/shared/net/http/http1/request-reader.ts";
import { sniffProtocol } from "../../../../src/shared/net/http/protocol-detector.ts";

const data = fc
  .array(fc.constantFrom("a", "\r\n", "0\r\n\r\n", "\xff", "GET / HTTP/1.1\r\n\r\n"))
  .map((p) => p.join(""));
const chunk = data.filter(Boolean).map((text) => `${text.length.toString(16)};x=y\r\n${text}\r\n`);
const request = fc.oneof(
  fc.constant("GET /a HTTP/1.0\r\n\r\n"),
  data.map((body) => `PUT / HTTP/1.1\r\nContent-Length: ${body.length}\r\n\r\n${body}`),
  fc
    .tuple(fc.array(chunk), fc.constantFrom("", "Sum: 1\r\n"))
    .map(
      ([chunks, trailer]) =>
        `POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n${chunks.join("")}0\r\n${trailer}\r\n`,
    ),
);
const sizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });

/** The whole requests in `text`, when it arrives in pieces of these sizes, and whether the rest was refused. */
function cut(text, pieces) {
  const reader = new RequestReader();
  const requests = [];
  let current = "";
  try {
    for (let at = 0, turn = 0; at < text.length; at += pieces[turn++ % pieces.length]) {
      reader.push(Buffer.from(text.slice(at, at + pieces[turn % pieces.length]), "latin1"));
      while (!reader.isEmpty) {
        const bytes = reader.bodyDone ? reader.takeStart()?.bytes : reader.takeBody();
        if (!bytes) break;
        current += bytes.toString("latin1");
        if (!reader.bodyDone) continue;
        requests.push(current);
        current = "";
      }
    }
  } catch (error) {
    if (!(error instanceof MalformedHttpError)) throw error;
    return { requests, refused: true };
  }
  return { requests, refused: false };
}

test("requests are cut at the right bytes, however they arrive", () => {
  fc.assert(
    fc.property(fc.array(request), sizes, (requests, pieces) => {
      expect(cut(requests.join(""), pieces)).toEqual({ requests, refused: false });
    }),
    { seed: 1, numRuns: 200 },
  );
});

test("damaged requests are cut or refused in one way, however they arrive", () => {
  const damage = fc.constantFrom("", "\r", "\n", " ", "\0", ":", "9", "\xff");
  fc.assert(
    fc.property(fc.array(request, { minLength: 1 }), fc.nat(), damage, sizes, (requests, where, junk, pieces) => {
      const whole = requests.join("");
      const text = whole.slice(0, where % whole.length) + junk + whole.slice((where % whole.length) + 1);
      expect(cut(text, pieces)).toEqual(cut(text, [text.length]));
    }),
    { seed: 1, numRuns: 500 },
  );
});

test.each([
  ["http1", "GET /a HTTP/1.1\r\n"],
  ["http1", "\r\nPROPFIND http://shop/ HTTP/1.0\r\n"],
  ["http2", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"],
])("%s is recognised, and no start of it is taken for raw bytes", (protocol, text) => {
  expect(sniffProtocol(Buffer.from(text))).toBe(protocol);
  for (let length = 2; length < text.length; length++)
    expect(sniffProtocol(Buffer.from(text.slice(0, length)))).not.toBe("raw");
});

test.each(["\x16\x03\x01", "GET user:1\r\n", "*1\r\n$4\r\nPING\r\n", "OPTIONS * RTSP/1.0\r\n", "PING", "\0\0\0\x08"])(
  "%j is raw at once",
  (text) => expect(sniffProtocol(Buffer.from(text, "latin1"))).toBe("raw"),
);
