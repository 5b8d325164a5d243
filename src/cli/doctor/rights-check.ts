import type { Access, Cluster } from "../../shared/kube/cluster.ts";
import { missingRights, portForwardLack, refusal } from "../../shared/resources/install/rights.ts";
import { type Check, type Finding, unlessNone } from "./check.ts";

interface Purpose {
  /** What cannot be done while these rights are missing. */
  action: string;
  status: Finding["status"];
  missing: Access[];
}

const HINT = "Ask an admin for a Role with that right. devtunnel's docs/security.md has the whole Role.";

export const rights: Check = {
  name: "rights",
  needs: () => ["credentials"],
  async run(patient) {
    const { namespace } = patient;
    const { client } = patient.kube;
    const home = (await patient.agent().catch(() => undefined))?.namespace ?? namespace;
    const purposes = await Promise.all([
      patient.usesPortForward ? toConnect(client, namespace, home) : [],
      toMoveCallers(client, namespace),
    ]);
    const findings = purposes
      .flat()
      .filter(({ missing }) => missing.length > 0)
      .map(({ action, status, missing }) => ({
        status,
        message: refusal(action, missing, HINT, missing.length).message,
        hint: HINT,
      }));
    return unlessNone(findings, `You have the rights to connect, intercept and restart in "${namespace}".`);
  },
};

/** `home` is the agent's namespace. */
async function toConnect(cluster: Cluster, namespace: string, home: string): Promise<Purpose[]> {
  const [pods, tunnel, services] = await Promise.all([
    missingRights(cluster, rightsOn("pods", home, ["list"])),
    portForwardLack(cluster, home),
    missingRights(cluster, rightsOn("services", namespace, ["list", "watch"])),
  ]);
  return [
    { action: "reach the agent", status: "failed", missing: tunnel?.isBarred ? [...pods, ...tunnel.missing] : pods },
    // The check of the tunnel shows whether this cluster asks for it.
    {
      action: "reach the agent on Kubernetes 1.35 and later",
      status: "warning",
      missing: tunnel && !tunnel.isBarred ? tunnel.missing : [],
    },
    { action: "publish cluster names", status: "failed", missing: services },
  ];
}

async function toMoveCallers(cluster: Cluster, namespace: string): Promise<Purpose[]> {
  const [exec, deployments] = await Promise.all([
    missingRights(cluster, rightsOn("pods/exec", namespace, ["get", "create"])),
    missingRights(cluster, rightsOn("deployments", namespace, ["list", "patch"], "apps")),
  ]);
  return [
    { action: "look for old connections", status: "warning", missing: exec },
    { action: "use --restart", status: "warning", missing: deployments },
  ];
}

function rightsOn(resource: string, namespace: string, verbs: string[], group = ""): Access[] {
  return verbs.map((verb) => ({ verb, group, resource, namespace }));
}
