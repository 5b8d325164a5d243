// Checks that need a tunnel to the agent: the tunnel itself, the user's intercepts, and the agent's preflight issues.

import type { InterceptStatus } from "../../shared/protocol/daemon/api.ts";
import { isMesh } from "../../shared/protocol/tunnel/messages.ts";
import { servicePortText } from "../output/phrases.ts";
import { type Check, type Finding, failed, findingsOrOk, ok, type ReportedIssue, skipped, warning } from "./doctor.ts";

const MAX_ISSUES_SHOWN = 10;

export const tunnel: Check = {
  name: "tunnel",
  needs: ({ inputs, usesPortForward }) => (inputs.connection ? [] : [usesPortForward ? "agent" : "config"]),
  async run(context) {
    const { connection } = context.inputs;
    if (connection instanceof Error) throw connection;
    if (connection) {
      const { tunnel, notices, daemon } = connection.status;
      const hint = `It keeps trying; see ${daemon.log}. To start afresh, disconnect and connect again.`;
      const state =
        tunnel.state === "up"
          ? ok(`It is up, with a round trip of ${tunnel.rttMs} ms.`)
          : failed(`It is ${tunnel.state}. ${tunnel.reason ?? ""}`.trim(), hint);
      return [state, ...notices.map((notice) => warning(notice))];
    }
    if (context.usesPortForward && !(await context.agent())) return [skipped("There is no agent to open one to.")];
    const rttMs = await context.withSession(({ mux }) => mux.ping());
    return [ok(`You are not connected. A trial tunnel had a round trip of ${rttMs.toFixed(1)} ms.`)];
  },
};

export const intercepts: Check = {
  name: "intercepts",
  needs: () => ["tunnel"],
  async run({ connection }) {
    const all = connection?.status.intercepts ?? [];
    return findingsOrOk(all.map(interceptFinding), "You have none.");
  },
};

export const networkPolicy: Check = preflightCheck(
  "network-policy",
  ["reach", "policy"],
  "The agent reaches the pods of each Service, and no NetworkPolicy treats it differently from them.",
);
export const mesh: Check = preflightCheck("mesh", ["mesh"], "No Service's pods are in a mesh that devtunnel knows.");
export const affinity: Check = preflightCheck(
  "affinity",
  ["affinity"],
  "No Service ties its callers to a pod or a node.",
);

function interceptFinding({
  service,
  namespace,
  port,
  state,
  reason,
  via,
  pods,
  matched,
  seen,
}: InterceptStatus): Finding {
  const name = servicePortText({ service, namespace, port });
  if (state !== "active" && state !== "unverified") {
    return failed(`${name} is ${state}. ${reason ?? ""}`.trim(), "If that lasts, intercept it again.");
  }
  if (pods && pods.routed < pods.ready) {
    return warning(`${name}: ${reason}`, "A pod without a router serves your requests itself.");
  }
  if (seen === 0 && isMesh(via)) {
    return warning(`The mesh has sent no request to ${name}.`, "Send the key from a caller that is in the mesh.");
  }
  if (seen === 0) {
    const hint = "If it has callers, their old connections bypass the intercept: intercept it again with --restart.";
    return warning(`${name} has seen no traffic at all.`, hint);
  }
  if (matched === 0) {
    const hint = "Send the key, and let each service on the way pass on `baggage` or `x-devtunnel-key`.";
    return warning(`${name} has seen traffic, but none of it was yours.`, hint);
  }
  return ok(`${name} is ${state}, and took ${matched} of ${seen} requests.`);
}

/** A preflight issue affects only its own Service, so it fails the check only if the user intercepts that Service. */
function preflightCheck(name: string, kinds: string[], okMessage: string): Check {
  return {
    name,
    needs: () => ["tunnel"],
    async run(context) {
      const { namespace, connection } = context;
      const isMine = ({ service }: ReportedIssue): boolean =>
        connection?.status.intercepts.some((each) => each.service === service && each.namespace === namespace) ?? false;
      const found = (await context.preflightIssues()).filter(({ kind }) => kinds.includes(kind));
      const [mine, others] = [found.filter(isMine), found.filter((issue) => !isMine(issue))];
      const more = others.length - MAX_ISSUES_SHOWN;
      return findingsOrOk(
        [
          ...mine.map((each) => (each.kind === "reach" ? failed : warning)(describe(each), each.hint)),
          ...others.slice(0, MAX_ISSUES_SHOWN).map((each) => warning(describe(each), each.hint)),
          ...(more > 0 ? [warning(`There are ${more} more of these.`)] : []),
        ],
        okMessage,
      );
    },
  };
}

/** The agent words each issue as a refused intercept. `doctor` attempted none, so those words are removed. */
function describe({ service, message }: ReportedIssue): string {
  return message.replace(`${service} was left as it is.`, `${service}:`).replace(", so it changed nothing.", ".");
}
