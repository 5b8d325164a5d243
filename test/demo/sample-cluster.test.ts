import { once } from "node:events";
import { afterEach, beforeEach, expect, test } from "vitest";
import { type SampleCluster, startSampleCluster } from "../../src/demo/sample-cluster.ts";
import { PODS } from "../../src/shared/kube/objects.ts";

let sample: SampleCluster;

beforeEach(async () => {
  sample = await startSampleCluster();
});
afterEach(() => sample.close());

test("each hop passes on the URL and the tracing headers, and no others", async () => {
  let received = "";
  const accept = (socket) =>
    socket.once("data", (bytes) => {
      received = String(bytes);
      socket.end("HTTP/1.1 418 Teapot\r\n\r\ntea\n");
    });
  await sample.addWorkload({ name: "last", ports: [{ name: "http", port: 80, containerPort: 3000, accept }] });
  await sample.addWorkload({ name: "first", next: "last" });

  const response = await sample.fetch("http://first//a?b=c", { baggage: "k=v", cookie: "secret" });
  expect(response).toEqual({ status: 418, text: expect.stringMatching(/^first first-\w+\ntea\n$/) });
  expect(received).toMatch(/^GET \/\/a\?b=c HTTP.*baggage: k=v/s);
  expect(received).not.toContain("secret");
});

test("a hop without pods shows as a 502 with the reason", async () => {
  await sample.cluster.delete(PODS, "shop", sample.workloads.reviews.pods[0].metadata.name);
  const response = await sample.fetch("http://frontend/");
  expect(response).toEqual({
    status: 502,
    text: expect.stringMatching(/^frontend.*\nproducts.*\nconnect ECONNREFUSED/),
  });
});

test("a transport leads to the newest agent that is left", async () => {
  const second = await sample.addAgent();
  const transport = await sample.openTransport();
  expect(transport.remoteAddress).toBe(second.pod.status.podIP);

  const cut = once(transport, "close");
  await second.kill();
  await cut;
  expect((await sample.openTransport()).remoteAddress).toBe(sample.agent.pod.status.podIP);

  await sample.agent.stop();
  await expect(sample.openTransport()).rejects.toThrow("No agent is ready");
});
