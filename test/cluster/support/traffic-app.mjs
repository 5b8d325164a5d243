// A service in a chain, and a caller with large bodies.
//   serve       calls NEXT with the headers in PASS_ON; /echo responds with the request's body
//   echo URL    for each line of its input, sends that many random megabytes to URL; then prints both digests
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import http from "node:http";
import { hostname } from "node:os";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";

const { NEXT, PASS_ON = "" } = process.env;

async function respond(request, response) {
  if (request.url === "/echo") return request.pipe(response);
  if (!NEXT) return response.end(JSON.stringify({ by: hostname() }));
  const headers = Object.fromEntries(
    Object.entries(request.headers).filter(([name]) => PASS_ON.split(",").includes(name)),
  );
  const [next] = await once(http.get(`http://${NEXT}${request.url}`, { headers, agent: false }), "response");
  return response.end(await text(next));
}

async function echo(url) {
  const [sent, received] = [createHash("sha256"), createHash("sha256")];
  const request = http.request(url, { method: "POST" });
  const responded = once(request, "response").then(([response]) =>
    once(
      response.on("data", (chunk) => received.update(chunk)),
      "end",
    ),
  );
  for await (const line of createInterface(process.stdin)) {
    for (let count = 0; count < Number(line); count++) {
      const block = randomBytes(1 << 20);
      sent.update(block);
      if (!request.write(block)) await once(request, "drain");
    }
  }
  request.end();
  await responded;
  console.log(JSON.stringify({ sent: sent.digest("hex"), received: received.digest("hex") }));
}

const [mode, url] = process.argv.slice(2);
if (mode === "echo") await echo(url);
else {
  const serve = (request, response) =>
    respond(request, response).catch((error) => response.writeHead(502).end(String(error)));
  http.createServer({ requestTimeout: 0 }, serve).listen(Number(process.env.PORT));
  process.on("SIGTERM", () => process.exit());
}
