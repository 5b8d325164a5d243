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

/** What `doctor` was asked about. A part that could not be had is the error that says why. */
export interface DoctorInputs extends UserFiles {
  /** The profile as the files have it now, with the flags applied. */
  profile: Profile | Error;
  /** A profile with a token, with the cluster and namespace that `connect` would choose. Nothing while connected. */
  resolvedProfile: Profile | Error | undefined;
  /** Nothing, on a profile without Kubernetes credentials. */
  kube: { client: KubeClient; agentQuery: AgentQuery } | Error | undefined;
  /** Nothing, unless a daemon is connected to the cluster in question. */
  connection: { daemon: DaemonClient; status: ConnectionStatus } | Error | undefined;
  /** Left out: the connection's, or the kube context's. */
  namespace: string | undefined;
  env: NodeJS.ProcessEnv;
  /** What a killed root helper left. */
  hostLeftovers(): Promise<string[]>;
}

/** The situation, and what several checks want to know of it. Each thing is asked for once. */
export class DoctorContext {
  readonly inputs: DoctorInputs;
  #agent: Promise<AgentStatus | undefined> | undefined;
  #preflightIssues: Promise<ReportedIssue[]> | undefined;

  constructor(situation: DoctorInputs) {
    this.inputs = situation;
  }

  get connection(): Exclude<DoctorInputs["connection"], Error> {
    const { connection } = this.inputs;
    return connection instanceof Error ? undefined : connection;
  }

  /** For checks that need "credentials". */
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

  /** Otherwise a token opens the tunnel, and Kubernetes credentials, if there are any, play no part in that. */
  get usesPortForward(): boolean {
    return this.connection ? this.connection.status.type === "PortForward" : !this.#gatewayAccess();
  }

  agent(): Promise<AgentStatus | undefined> {
    this.#agent ??= agentStatus(this.kube.client, this.kube.agentQuery);
    return this.#agent;
  }

  /** Over a tunnel of its own. */
  async withSession<T>(ask: (session: TunnelSession) => Promise<T>): Promise<T> {
    if (this.inputs.resolvedProfile instanceof Error) throw this.inputs.resolvedProfile;
    const gate = this.#gatewayAccess();
    if (gate) return withReadOnlySession(await gate.openTransport(new AbortController().signal), ask);
    const { client, agentQuery } = this.kube;
    const pod = (await findAgent(client, agentQuery))?.pod;
    if (!pod) throw new UserError("The agent has no ready pod.", { hint: "See `devtunnel agent status`." });
    return withReadOnlySession(await portForwardDialer(client).openTransport(pod), ask);
  }

  /** What the agent finds in the way of diverting each Service of the namespace. */
  preflightIssues(): Promise<ReportedIssue[]> {
    const request = { namespace: this.namespace };
    this.#preflightIssues ??= (
      this.connection?.daemon.call("examine", request) ??
      this.withSession(({ agent }) => agent.call("examine", request))
    ).then(({ obstacles }) => obstacles);
    return this.#preflightIssues;
  }

  #gatewayAccess(): AgentAccess | undefined {
    const { resolvedProfile: settled, env } = this.inputs;
    const profile = settled && !(settled instanceof Error) ? settled : this.inputs.profile;
    return profile instanceof Error || profile.type === "PortForward" ? undefined : gatewayAccess(profile, env);
  }
}

/** Only `failed` makes `doctor` fail. */
export type FindingStatus = "ok" | "warning" | "failed" | "skipped";

export interface Finding {
  status: FindingStatus;
  message: string;
  /** What mends it. */
  hint?: string | undefined;
}

export interface Check {
  /** Scripts rely on it. */
  name: string;
  /** Earlier checks. If one of them failed or was skipped, so that this could only repeat it, this is skipped. */
  needs?(patient: DoctorContext): string[];
  /** At least one finding. It changes nothing; a rejection is a finding too. */
  run(patient: DoctorContext): Promise<Finding[]>;
}

export interface CheckResult extends Finding {
  check: string;
}

export const ok = (message: string): Finding => ({ status: "ok", message });
export const skipped = (message: string): Finding => ({ status: "skipped", message });
export const warning = (message: string, hint?: string): Finding => ({ status: "warning", message, hint });
export const failed = (message: string, hint?: string): Finding => ({ status: "failed", message, hint });

/** `findings`, or that all is well if there are none. */
export function findingsOrOk(findings: Finding[], allIsWell: string): Finding[] {
  return findings.length > 0 ? findings : [ok(allIsWell)];
}

/** Runs each check as soon as those that it needs have passed. The results keep the order of `checks`. */
export async function runChecks(checks: readonly Check[], patient: DoctorContext): Promise<CheckResult[]> {
  const running = new Map<string, Promise<Finding[]>>();
  const run = async (check: Check): Promise<Finding[]> => {
    for (const name of check.needs?.(patient) ?? []) {
      const earlier = (await running.get(name)) ?? [];
      if (earlier.some(({ status }) => status === "failed")) return [skipped(`It needs the check "${name}" to pass.`)];
      const cause = earlier.find(({ status }) => status === "skipped");
      if (cause) return [cause];
    }
    return check.run(patient).catch((error: unknown) => [failed(messageOf(error), hintOf(error))]);
  };
  for (const check of checks) running.set(check.name, run(check));
  const results = [...running].map(async ([check, found]) => (await found).map((finding) => ({ check, ...finding })));
  return (await Promise.all(results)).flat();
}
