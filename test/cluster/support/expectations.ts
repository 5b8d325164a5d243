import { expect } from "vitest";
import type { Outcome } from "./command.ts";

export const keyed = (key: string) => ({ "x-devtunnel-key": key });

export const BY_SELECTOR = ["--via", "selector"];

/** The two main strategies, with the flags that choose each in a namespace that admits routers. */
export const STRATEGIES = [
  { via: "pod", flags: [] },
  { via: "selector", flags: BY_SELECTOR },
];

/** The name of one of a Deployment's pods. */
export const podOf = (deployment: string) => expect.stringMatching(new RegExp(`^${deployment}-\\w+-\\w+$`));

/** An error is one or two lines. `connect` may have named the context in a line before it. */
const MAX_LINES = 3;

/** The command failed with `code`, printed no result, and said each of `mentions` in one short message. */
export function expectRefusal(outcome: Outcome, code: 1 | 2, ...mentions: (string | RegExp)[]) {
  const { stdout, stderr } = outcome;
  expect({ code: outcome.code, stdout }, stderr).toEqual({ code, stdout: "" });
  for (const mention of mentions) expect(stderr).toMatch(mention);
  expect(stderr.trimEnd().split("\n").length, stderr).toBeLessThanOrEqual(MAX_LINES);
}

/** A namespace's snapshot without the routers, which stay in a pod's spec until the pod is replaced. */
export function withoutRouters<Snapshot extends object>(snapshot: Snapshot): Snapshot {
  const skipRouters = (key: string, value: { name: string }[]) => {
    if (key !== "ephemeralContainers") return value;
    const others = value.filter(({ name }) => !name.startsWith("devtunnel-"));
    return others.length > 0 ? others : undefined;
  };
  return JSON.parse(JSON.stringify(snapshot, skipRouters));
}

/** A namespace's snapshot without the agent's own objects. */
export function withoutAgent(snapshot: Record<string, unknown>) {
  return Object.fromEntries(Object.entries(snapshot).filter(([name]) => !name.includes("/devtunnel-agent")));
}
