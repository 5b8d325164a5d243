// This folder holds `doctor`, which finds problems and changes nothing, and `cleanup`, which removes what a crash left.
// This file defines a check and runs a list of them. The checks are in the *-checks.ts files, and commands/doctor.ts
// lists them.
import type { InferOutput } from "valibot";
import type { DaemonClient } from "../../shared/ipc/daemon-client.ts";
import type { KubeClient } from "../../shared/kube/client/client.ts";
import type { ConnectionStatus } from "../../shared/protocol/daemon/api.ts";
import type { Profile } from "../../shared/protocol/profile.ts";
import type { AGENT_API } from "../../shared/protocol/tunnel/messages.ts";
import { type AgentQuery, findAgent } from "../../shared/resources/install/locate.ts";
import { type AgentStatus, agentStatus } from "../../shared/resources/install/status.ts";
import type { AgentAccess } from "../../shared/tunnel/access.ts";
import { gatewayAccess } from "../../shared/tunnel/gateway-access.ts";
import { type TunnelSession, withReadOnlySession } from "../../shared/tunnel/session.ts";
import { hintOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { portForwardDialer } from "./abandoned-services.ts";
import type { UserFiles } from "./daemon-leftovers.ts";

export type ReportedIssue = InferOutput<typeof AGENT_API.examine.result>["obstacles"][number];

/** What the checks examine. If a part could not be loaded, its field holds the error instead. */
export interface DoctorInputs extends UserFiles {
  /** The profile as the files have it now, with the flags applied. */
  profile: Profile | Error;
  /**
   * For a profile that uses a token, this has the cluster and namespace that `connect` would choose. It is undefined
   * while connected.
   */
  resolvedProfile: Profile | Error | undefined;
  /** This is undefined if the profile has no Kubernetes credentials. */
  kube: { client: KubeClient; agentQuery: AgentQuery } | Error | undefined;
  /** This is undefined unless a daemon is connected to the cluster that is being checked. */
  connection: { daemon: DaemonClient; status: ConnectionStatus } | Error | undefined;
  /** The value of --namespace. The default is the connection's namespace, or else the kube context's. */
  namespace: string | undefined;
  env: NodeJS.ProcessEnv;
  /** Lists what a killed root helper left on this machine. */
  hostLeftovers(): Promise<string[]>;
}

/** Gives the checks their inputs, and caches the lookups that several checks share. */
export class DoctorContext {
  readonly inputs: DoctorInputs;
  #agent: Promise<AgentStatus | undefined> | undefined;
  #preflightIssues: Promise<ReportedIssue[]> | undefined;

  constructor(inputs: DoctorInputs) {
    this.inputs = inputs;
  }

  get connection(): Exclude<DoctorInputs["connection"], Error> {
    const { connection } = this.inputs;
    return connection instanceof Error ? undefined : connection;
  }

  /** Throws if there is no Kubernetes client, so a check that uses it should need the check "credentials". */
  get kube(): { client: KubeClient; agentQuery: AgentQuery } {
    const { kube } = this.inputs;
    if (kube instanceof Error) throw kube;
    if (!kube) throw new UserError("This profile has no Kubernetes credentials.");
    return kube;
  }

  get namespace(): string {
    const chosen = this.inputs.namespace ?? this.connection?.status.namespace;
    return chosen ?? this.#gatewayAccess()?.destination.namespace ?? this.kube.agentQuery.namespace;
  }

  /** If this is false, a token opens the tunnel, and any Kubernetes credentials play no part in that. */
  get usesPortForward(): boolean {
    return this.connection ? this.connection.status.type === "PortForward" : !this.#gatewayAccess();
  }

  agent(): Promise<AgentStatus | undefined> {
    this.#agent ??= agentStatus(this.kube.client, this.kube.agentQuery);
    return this.#agent;
  }

  /** Runs `use` on a new read-only session to the agent, which is separate from the daemon's tunnel. */
  async withSession<T>(use: (session: TunnelSession) => Promise<T>): Promise<T> {
    if (this.inputs.resolvedProfile instanceof Error) throw this.inputs.resolvedProfile;
    const gateway = this.#gatewayAccess();
    if (gateway) return withReadOnlySession(await gateway.openTransport(new AbortController().signal), use);
    const { client, agentQuery } = this.kube;
    const pod = (await findAgent(client, agentQuery))?.pod;
    if (!pod) throw new UserError("The agent has no ready pod.", { hint: "See `devtunnel agent status`." });
    return withReadOnlySession(await portForwardDialer(client).openTransport(pod), use);
  }

  /** Asks the agent what would prevent it from diverting each of the namespace's Services. */
  preflightIssues(): Promise<ReportedIssue[]> {
    const request = { namespace: this.namespace };
    this.#preflightIssues ??= (
      this.connection?.daemon.call("examine", request) ??
      this.withSession(({ agent }) => agent.call("examine", request))
    ).then(({ obstacles }) => obstacles);
    return this.#preflightIssues;
  }

  #gatewayAccess(): AgentAccess | undefined {
    const { resolvedProfile, env } = this.inputs;
    const profile = resolvedProfile && !(resolvedProfile instanceof Error) ? resolvedProfile : this.inputs.profile;
    return profile instanceof Error || profile.type === "PortForward" ? undefined : gatewayAccess(profile, env);
  }
}

/** Only `failed` makes `doctor` fail. */
export type FindingStatus = "ok" | "warning" | "failed" | "skipped";

export interface Finding {
  status: FindingStatus;
  message: string;
  /** How to fix the problem. */
  hint?: string | undefined;
}

export interface Check {
  /** The name is part of the JSON output, so users' scripts depend on it. */
  name: string;
  /**
   * Names earlier checks. If one of them failed or was skipped, this check is skipped, because it would only repeat
   * that finding.
   */
  needs?(context: DoctorContext): string[];
  /** Returns at least one finding, and must change nothing. An error that it throws becomes a failed finding. */
  run(context: DoctorContext): Promise<Finding[]>;
}

export interface CheckResult extends Finding {
  check: string;
}

export const ok = (message: string): Finding => ({ status: "ok", message });
export const skipped = (message: string): Finding => ({ status: "skipped", message });
export const warning = (message: string, hint?: string): Finding => ({ status: "warning", message, hint });
export const failed = (message: string, hint?: string): Finding => ({ status: "failed", message, hint });

/** Returns `findings`, or one "ok" finding if there are none. */
export function findingsOrOk(findings: Finding[], okMessage: string): Finding[] {
  return findings.length > 0 ? findings : [ok(okMessage)];
}

/** Runs each check as soon as those that it needs have passed. The results keep the order of `checks`. */
export async function runChecks(checks: readonly Check[], context: DoctorContext): Promise<CheckResult[]> {
  const running = new Map<string, Promise<Finding[]>>();
  const run = async (check: Check): Promise<Finding[]> => {
    for (const name of check.needs?.(context) ?? []) {
      const earlier = (await running.get(name)) ?? [];
      if (earlier.some(({ status }) => status === "failed")) return [skipped(`It needs the check "${name}" to pass.`)];
      const cause = earlier.find(({ status }) => status === "skipped");
      if (cause) return [cause];
    }
    return check.run(context).catch((error: unknown) => [failed(messageOf(error), hintOf(error))]);
  };
  for (const check of checks) running.set(check.name, run(check));
  const results = [...running].map(async ([check, found]) => (await found).map((finding) => ({ check, ...finding })));
  return (await Promise.all(results)).flat();
}
