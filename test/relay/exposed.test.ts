import { expect, onTestFinished, test } from "vitest";
import { BearerReview, FAILED_REVIEWS_PER_MINUTE } from "../../src/agent/gateway/bearer-review.ts";
import { exposeAgent } from "../../src/agent/gateway/remote-access.ts";
import { shop } from "../agent/setup.ts";
import { apiServer } from "../shared/kube/api-server.ts";
import { until } from "../support/until.ts";
import { agentInfoOf, tokens, tunnelTo } from "./setup.ts";

/** `users` maps each token that the API server knows to whether it may port-forward. */
async function exposed(users, { openShift = false } = {}) {
  const state = { isDown: false };
  const api = await apiServer(({ path, headers }) => {
    const token = headers.authorization.replace("Bearer ", "");
    if (state.isDown) return [500, {}];
    if (!(token in users)) return [401, {}];
    if (path.endsWith("accessreviews")) return { status: { allowed: users[token] } };
    if (path.endsWith("/users/~")) return { metadata: { name: `oc-${token}` } };
    return openShift ? [404, {}] : { status: { userInfo: { username: `kube-${token}` } } };
  });
  const { agent } = await shop();
  const { keyring, log, ...keys } = tokens();
  const target = { ...api.target, user: { token: "the-agent's-own" } };
  const review = new BearerReview({ target, pod: agent.pod.metadata, everyMs: 50, log });
  const where = { host: "127.0.0.1", port: 0 };
  const gateway = await exposeAgent({
    ...where,
    agent: agent.process,
    agentInfo: agentInfoOf(agent),
    keyring,
    review,
    log,
  });
  onTestFinished(gateway.close);
  return { ...keys, state, review, pod: agent.pod, requests: api.requests, url: `ws://127.0.0.1:${gateway.port}` };
}

test("its own tokens get in without the API server ever seeing one", async () => {
  const agent = await exposed({});
  expect((await tunnelTo(agent, agent.issue("ana"))).welcome.namespace).toBe("shop");
  await expect(tunnelTo(agent, "devtunnel_wrong")).rejects.toThrow("is wrong");
  await expect(tunnelTo(agent, agent.issue("bo", { namespaces: "db" }))).rejects.toThrow("not for the namespace shop");
  await expect(tunnelTo(agent, agent.issue("cy"), { namespace: "db" })).rejects.toThrow("does not serve");
  expect(agent.requests).toEqual([]);
});

test.each([
  ["Kubernetes", false, "user kube-ana"],
  ["OpenShift", true, "user oc-ana"],
])("a token of %s gets in if it may port-forward to this pod, under its user's name", async (_, openShift, owner) => {
  const agent = await exposed({ ana: true, bo: false }, { openShift });
  await tunnelTo(agent, "ana");
  expect(agent.logged).toContain(`${owner}: opened a tunnel, from 127.0.0.1`);
  expect(agent.requests[0].body.spec.resourceAttributes).toMatchObject({
    verb: "create",
    resource: "pods",
    subresource: "portforward",
    namespace: "shop",
    name: agent.pod.metadata.name,
  });
  await expect(tunnelTo(agent, "bo")).rejects.toThrow("may not port-forward");
  await expect(tunnelTo(agent, "eve")).rejects.toThrow("does not accept the token");
});

test("a session ends when its user loses the permission or the token expires, and outlives a short outage", async () => {
  const users = { ana: true, bo: true };
  const agent = await exposed(users);
  const [ana, bo] = [await tunnelTo(agent, "ana"), await tunnelTo(agent, "bo")];
  agent.state.isDown = true;
  await until(() => agent.logged.some((line) => line.startsWith("Cannot review")));
  agent.state.isDown = false;
  users.ana = false;
  delete users.bo;
  expect((await ana.mux.closed).message).toContain("may not port-forward");
  expect((await bo.mux.closed).message).toContain("does not accept the token");
});

test("guesses stop reaching the API server, while known tokens still get in", async () => {
  const agent = await exposed({ ana: true });
  const statusOf = (token) => agent.review.admit(token, "127.0.0.1").catch(({ status }) => status);
  await statusOf("ana");
  for (let n = 0; n < 2 * FAILED_REVIEWS_PER_MINUTE; n++) expect(await statusOf("stale")).toBe(401);
  const guesses = await Promise.all(Array.from({ length: 100 }, (_, n) => statusOf(`guess-${n}`)));
  expect(guesses.filter((status) => status === 401)).toHaveLength(FAILED_REVIEWS_PER_MINUTE - 1);
  expect(new Set(agent.requests.map(({ headers }) => headers.authorization)).size).toBe(FAILED_REVIEWS_PER_MINUTE + 1);
  expect(await statusOf("ana")).toMatchObject({ owner: "user kube-ana" });
  await tunnelTo(agent, agent.issue("bo"));
});
