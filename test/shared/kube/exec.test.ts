import { randomBytes } from "node:crypto";
import { buffer, text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { streamExec } from "../../../src/shared/kube/exec.ts";
import { apiServer, clientOf } from "./api-server.ts";

const on = (channel, data) => Buffer.concat([Buffer.of(channel), Buffer.from(data)]);

async function execOn(onSocket, signal = new AbortController().signal) {
  const { target } = await apiServer(() => undefined, { onSocket });
  return streamExec(clientOf(target), { namespace: "shop", pod: "web", container: "app", command: ["cat"], signal });
}

test("input arrives whole and then ends, while output and the exit code still come back", async () => {
  const exec = await execOn((socket) =>
    socket.on("message", (message) => {
      if (message[0] === 0) return socket.send(on(1, message.subarray(1)));
      socket.send(on(2, `closed ${[...message]}`));
      socket.send(
        on(3, JSON.stringify({ status: "Failure", details: { causes: [{ reason: "ExitCode", message: "7" }] } })),
      );
      socket.close();
    }),
  );
  const sent = randomBytes(2 << 20);
  exec.stdin.end(sent);
  const [stdout, stderr, code] = await Promise.all([buffer(exec.stdout), text(exec.stderr), exec.exitCode]);
  expect([stdout.equals(sent), stderr, code]).toEqual([true, "closed 255,0", 7]);
});

test("a cut connection is no exit code, and aborting gives the signal's reason", async () => {
  await expect((await execOn((socket) => socket.terminate())).exitCode).rejects.toThrow("the connection was cut");
  const stop = new AbortController();
  const { exitCode } = await execOn(() => {}, stop.signal);
  stop.abort(new Error("enough"));
  await expect(exitCode).rejects.toThrow("enough");
});
