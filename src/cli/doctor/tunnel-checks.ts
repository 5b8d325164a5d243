import type { InterceptStatus } from "../../shared/protocol/daemon/api.ts";
import { isMesh } from "../../shared/protocol/tunnel/messages.ts";
import { type Check, type Finding, failed, findingsOrOk, ok, type ReportedIssue, skipped, warning } from "./doctor.ts";

const MAX_ISSUES_SHOWN = 10;

export const tunnel: Check = {
  name: "tunnel",
  needs: ({ inputs: situation, usesPortForward }) =>
    situation.connection ? [] : [usesPortForward ? "agent" : "config"],
  async run(patient) {
    const { connection } = patient.inputs;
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
    if (patient.usesPortForward && !(await patient.agent())) return [skipped("There is no agent to open one to.")];
    const rttMs = await patient.withSession(({ mux }) => mux.ping());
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

function interceptFinding({ service, namespace, port, state, reason, via, matched, seen }: InterceptStatus): Finding {
  const name = `${service}.${namespace}:${port}`;
  if (state !== "active" && state !== "unverified") {
    return failed(`${name} is ${state}. ${reason ?? ""}`.trim(), "If that lasts, intercept it again.");
  }
  if (seen === 0 && isMesh(via)) {
    return warning(`The mesh has sent no request to ${name}.`, "Send the key from a caller that is in the mesh.");
  }
  if (seen === 0) {
    const hint = "If it has callers, their old connections bypass the agent: intercept it again with --restart.";
    return warning(`${name} has seen no traffic at all.`, hint);
  }
  if (matched === 0) {
    const hint = "Send the key, and let each service on the way pass on `baggage` or `x-devtunnel-key`.";
    return warning(`${name} has seen traffic, but none of it was yours.`, hint);
  }
  return ok(`${name} is ${state}, and took ${matched} of ${seen} requests.`);
}

/** An obstacle stops only its own Service, so it fails the check only for one that the user intercepts. */
function preflightCheck(name: string, kinds: string[], allIsWell: string): Check {
  return {
    name,
    needs: () => ["tunnel"],
    async run(patient) {
      const { namespace, connection } = patient;
      const isMine = ({ service }: ReportedIssue): boolean =>
        connection?.status.intercepts.some((each) => each.service === service && each.namespace === namespace) ?? false;
      const found = (await patient.preflightIssues()).filter(({ kind }) => kinds.includes(kind));
      const [mine, others] = [found.filter(isMine), found.filter((obstacle) => !isMine(obstacle))];
      const more = others.length - MAX_ISSUES_SHOWN;
      return findingsOrOk(
        [
          ...mine.map((each) => (each.kind === "reach" ? failed : warning)(describe(each), each.hint)),
          ...others.slice(0, MAX_ISSUES_SHOWN).map((each) => warning(describe(each), each.hint)),
          ...(more > 0 ? [warning(`There are ${more} more of these.`)] : []),
        ],
        allIsWell,
      );
    },
  };
}

/** The agent words an obstacle as the refusal of an intercept, and here nothing was attempted. */
function describe({ service, message }: ReportedIssue): string {
  return message.replace(`${service} was left as it is.`, `${service}:`).replace(", so it changed nothing.", ".");
}
