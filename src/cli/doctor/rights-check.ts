import type { Cluster, ResourceAccess } from "../../shared/kube/cluster.ts";
import {
  missingPermissions,
  missingPermissionsError,
  missingPortForwardPermission,
} from "../../shared/resources/install/permissions.ts";
import { type Check, type Finding, findingsOrOk } from "./check.ts";

interface Requirement {
  /** What cannot be done while these rights are missing. */
  action: string;
  status: Finding["status"];
  missing: ResourceAccess[];
}

const ROLE_HINT = "Ask an admin for a Role with that right. devtunnel's docs/security.md has the whole Role.";

export const permissions: Check = {
  name: "rights",
  needs: () => ["credentials"],
  async run(patient) {
    const { namespace } = patient;
    const { client } = patient.kube;
    const home = (await patient.agent().catch(() => undefined))?.namespace ?? namespace;
    const purposes = await Promise.all([
      patient.usesPortForward ? neededToConnect(client, namespace, home) : [],
      neededToMoveCallers(client, namespace),
    ]);
    const findings = purposes
      .flat()
      .filter(({ missing }) => missing.length > 0)
      .map(({ action, status, missing }) => ({
        status,
        message: missingPermissionsError(action, missing, ROLE_HINT, missing.length).message,
        hint: ROLE_HINT,
      }));
    return findingsOrOk(findings, `You have the rights to connect, intercept and restart in "${namespace}".`);
  },
};

/** `home` is the agent's namespace. */
async function neededToConnect(cluster: Cluster, namespace: string, home: string): Promise<Requirement[]> {
  const [pods, tunnel, services] = await Promise.all([
    missingPermissions(cluster, permissionsOn("pods", home, ["list"])),
    missingPortForwardPermission(cluster, home),
    missingPermissions(cluster, permissionsOn("services", namespace, ["list", "watch"])),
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

async function neededToMoveCallers(cluster: Cluster, namespace: string): Promise<Requirement[]> {
  const [exec, deployments] = await Promise.all([
    missingPermissions(cluster, permissionsOn("pods/exec", namespace, ["get", "create"])),
    missingPermissions(cluster, permissionsOn("deployments", namespace, ["list", "patch"], "apps")),
  ]);
  return [
    { action: "look for old connections", status: "warning", missing: exec },
    { action: "use --restart", status: "warning", missing: deployments },
  ];
}

function permissionsOn(resource: string, namespace: string, verbs: string[], group = ""): ResourceAccess[] {
  return verbs.map((verb) => ({ verb, group, resource, namespace }));
}
