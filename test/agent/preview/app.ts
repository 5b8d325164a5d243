import { once } from "node:events";
import http from "node:http";
import { text } from "node:stream/consumers";
import { WebSocketServer } from "ws";

const PAGE = `<!doctype html><title>Shop</title><link rel="stylesheet" href="/assets/site.css">
<h1>The laptop's version</h1><script type="module" src="/assets/app.js"></script>`;

const FILES = {
  "/": ["text/html", PAGE],
  "/assets/site.css": ["text/css", "h1 { color: rgb(0, 128, 0) }"],
  "/assets/app.js": ["text/javascript", "document.body.dataset.script = 'ran';"],
};

/**
 * A developer's web app, which records each request. `/respond` replies with the status and headers in its query,
 * `/events` never ends, `/drop` hangs up, and any other path echoes its request.
 */
export async function startApp() {
  const requests = [];
  const note = ({ method, url, headers }, body = "") => requests.push({ method, url, headers, body });
  const server = http.createServer(async (request, response) => {
    note(request, await text(request).catch(() => ""));
    const { pathname, searchParams } = new URL(`http://app${request.url}`);
    const [type, body] = FILES[pathname] ?? ["application/json", JSON.stringify(requests.at(-1))];
    if (pathname === "/drop") return void request.socket.destroy();
    if (pathname === "/events") {
      return void response.writeHead(200, { "content-type": "text/event-stream" }).write("data: first\n\n");
    }
    if (pathname !== "/respond") return void response.writeHead(200, { "content-type": type }).end(body);
    const headers = [...searchParams].filter(([name]) => name !== "status");
    response.writeHead(Number(searchParams.get("status") ?? 200), headers.flat()).end();
  });
  const webSockets = new WebSocketServer({ server, verifyClient: ({ req }) => note(req) && req.url === "/socket" });
  webSockets.on("connection", (socket) =>
    socket.on("error", () => {}).on("message", (data) => socket.send(`echo ${data}`)),
  );
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    requests,
    port: server.address().port,
    close() {
      for (const socket of webSockets.clients) socket.terminate();
      server.close().closeAllConnections();
    },
  };
}
