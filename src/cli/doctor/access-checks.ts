// Checks of the profile, the user's Kubernetes credentials and permissions, and the installed agent.

import type { Cluster, ResourceAccess } from "../../shared/kube/cluster.ts";
import { chooseAgentNamespace } from "../../shared/resources/install/namespaces.ts";
import {
  missingPermissions,
  missingPermissionsError,
  missingPortForwardPermission,
} from "../../shared/resources/install/permissions.ts";
import { planInstall } from "../../shared/resources/install/plan.ts";
import { readBundle } from "../../shared/resources/install/pod.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { VERSION } from "../../shared/util/package.ts";
import { type Check, type Finding, failed, findingsOrOk, ok, skipped, warning } from "./doctor.ts";

export const config: Check = {
  name: "config",
  async run({ inputs: { profile }, connection }) {
    if (connection && profile instanceof Error) {
      return [warning(profile.message, "Your connection is not affected, but the next `connect` would fail.")];
    }
    if (profile instanceof Error) throw profile;
    const connected = connection?.status.profile ?? profile.name;
    if (connected === profile.name) return [ok(`The profile "${profile.name}" is valid, of the type ${profile.type}.`)];
    return [
      ok(
        `You are connected to "${connected}", which is what is checked. A new connection would use "${profile.name}".`,
      ),
    ];
  },
};

export const credentials: Check = {
  name: "credentials",
  needs: ({ connection }) => (connection ? [] : ["config"]),
  async run(context) {
    if (!context.inputs.kube) return [skipped("This profile has no Kubernetes credentials.")];
    const { client } = context.kube;
    // Every authenticated user may make an access review, so this call tests only the credentials.
    await client.can({ verb: "list", group: "", resource: "pods", namespace: context.namespace });
    return [ok(`${client.target.server} accepts the credentials of the context "${client.target.context}".`)];
  },
};

export const agent: Check = {
  name: "agent",
  needs: () => ["credentials"],
  async run(context) {
    if (!context.usesPortForward) return [skipped("This profile reaches it with a token; see the tunnel.")];
    const status = await context.agent();
    const { namespace } = context;
    if (!status) {
      const { client, agentQuery } = context.kube;
      await planInstall(
        client,
        { namespace: chooseAgentNamespace(agentQuery), namespaces: [namespace] },
        await readBundle("agent"),
      );
      return [
        warning(
          `No agent serves "${namespace}" yet.`,
          "`devtunnel connect` installs one, and you have the permissions for that.",
        ),
      ];
    }
    const { pod, ready, version, scope, slices, problem } = status;
    const where = `--namespace ${status.namespace}`;
    if (!ready)
      return [
        failed(problem ?? "The agent is not ready.", `Fix that, or run \`devtunnel agent install ${where}\` again.`),
      ];
    const findings: Finding[] = [ok(`${pod} in "${status.namespace}" is ready.`)];
    if (scope !== "all" && !scope.includes(namespace)) {
      const hint = `Have an admin run \`devtunnel agent install --namespaces ${[...scope, namespace].join(",")}\`.`;
      findings.push(warning(`It cannot divert Services in "${namespace}".`, hint));
    }
    if (problem) findings.push(warning(`Its upgrade is stuck. ${problem}`, `See \`devtunnel agent status ${where}\`.`));
    if (version !== VERSION) {
      const hint = "Upgrade the older one; `devtunnel agent install` upgrades the agent.";
      findings.push(warning(`Its version is ${version ?? "unknown"}, and yours is ${VERSION}.`, hint));
    }
    if (!slices) {
      const message =
        "It may not write EndpointSlices, so a Service that is diverted without routers has no fallback if the agent's pod is lost.";
      findings.push(warning(message, "Someone who has that permission can run `devtunnel agent install`."));
    }
    return findings;
  },
};

interface Requirement {
  /** What the user cannot do while these permissions are missing. */
  action: string;
  status: Finding["status"];
  missing: ResourceAccess[];
}

const ROLE_HINT =
  "Ask an admin for a Role with that permission. devtunnel's docs/reference/security.md has the whole Role.";

export const permissions: Check = {
  name: "rights",
  needs: () => ["credentials"],
  async run(context) {
    const { namespace } = context;
    const { client } = context.kube;
    const agentNamespace = (await context.agent().catch(ignoreError("looking for the agent")))?.namespace ?? namespace;
    const requirements = await Promise.all([
      context.usesPortForward ? neededToConnect(client, namespace, agentNamespace) : [],
      neededToMoveCallers(client, namespace),
    ]);
    const findings = requirements
      .flat()
      .filter(({ missing }) => missing.length > 0)
      .map(({ action, status, missing }) => ({
        status,
        message: missingPermissionsError(action, missing, ROLE_HINT, missing.length).message,
        hint: ROLE_HINT,
      }));
    return findingsOrOk(findings, `You have the permissions to connect, intercept and restart in "${namespace}".`);
  },
};

async function neededToConnect(cluster: Cluster, namespace: string, agentNamespace: string): Promise<Requirement[]> {
  const [pods, tunnel, services] = await Promise.all([
    missingPermissions(cluster, permissionsOn("pods", agentNamespace, ["list"])),
    missingPortForwardPermission(cluster, agentNamespace),
    missingPermissions(cluster, permissionsOn("services", namespace, ["list", "watch"])),
  ]);
  return [
    { action: "reach the agent", status: "failed", missing: tunnel?.isBarred ? [...pods, ...tunnel.missing] : pods },
    // The "tunnel" check shows whether this cluster really requires the permission.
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
