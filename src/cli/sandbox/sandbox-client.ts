// The CLI's side of sandboxes, route groups and plugins. This folder reads their files (spec-file.ts), applies them
// (apply/), and prints them (output.ts). This file connects those commands, and the preview commands, to the agent.

import { randomBytes } from "node:crypto";
import { hostname } from "node:os";
import { chooseClusterAndNamespace } from "../../shared/config/gateway-profile.ts";
import type { ConnectionSummary } from "../../shared/protocol/daemon/api.ts";
import { newIdentity, userName } from "../../shared/protocol/daemon/identity.ts";
import type { DaemonLaunch } from "../../shared/protocol/daemon/launch.ts";
import { type PreviewCall, previewCalls } from "../../shared/protocol/preview/calls.ts";
import { type SandboxCall, sandboxCalls } from "../../shared/protocol/sandbox/calls.ts";
import { findAgent } from "../../shared/resources/install/locate.ts";
import type { AgentAccess } from "../../shared/tunnel/access.ts";
import { withAgentLabel } from "../../shared/tunnel/agent-calls.ts";
import { createAgentAccess } from "../../shared/tunnel/create-access.ts";
import { fetchGatewayDirectory } from "../../shared/tunnel/gateway-client.ts";
import { loadGatewayTarget } from "../../shared/tunnel/gateway-target.ts";
import { requireRouterSupportForSandbox } from "../../shared/tunnel/router-support.ts";
import { openTunnel, startTunnelSession, type TunnelSession } from "../../shared/tunnel/session.ts";
import { pause } from "../../shared/util/async.ts";
import { logIgnored } from "../../shared/util/debug-log.ts";
import { codeOf, UserError } from "../../shared/util/errors.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import type { Call } from "../../shared/util/rpc.ts";
import type { GlobalOptions } from "../command.ts";
import { type AttachedDaemon, findDaemon, flagsMatchConnection } from "../connect/attach.ts";
import { kubeConfigOfConnection } from "../connect/connection-config.ts";
import { ensureAgent } from "../connect/ensure-agent.ts";
import {
  type KubeSession,
  kubeConfigOfProfile,
  type ResolvedConfig,
  resolveConnectionConfig,
  usesPortForward,
  withKube,
} from "../connect/resolve-config.ts";
import { warn } from "../output/terminal.ts";
import { parseName } from "./options.ts";

/** A client for one agent's sandbox, route group and preview link calls. */
export interface SandboxClient {
  agent: SandboxCall;
  previews: PreviewCall;
  namespace: string;
  /** The daemon's connection, if the calls go through it. */
  connection?: ConnectionSummary;
  /** Resolves to the user's Kubernetes credentials for the same cluster, or to undefined if the profile has none. */
  kube(): Promise<ResolvedConfig | undefined>;
}

interface SandboxClientOptions {
  /**
   * If set, a missing agent is installed. `yes` skips the confirmation. `check` runs first, and may throw to prevent
   * it.
   */
  install?: { yes: boolean; signal: AbortSignal; check?(kube: KubeSession): Promise<void> };
}

/**
 * Runs `work` with a client for the agent that the options select. It uses the daemon's connection if that leads to the
 * same agent. Otherwise it opens a tunnel for this command alone, and starts no daemon.
 */
export async function withSandboxClient<T>(
  options: GlobalOptions,
  work: (client: SandboxClient) => Promise<T>,
  clientOptions: SandboxClientOptions = {},
): Promise<T> {
  const attached = await findDaemon();
  if (attached && (await connectsToRequestedAgent(options, attached))) return work(sandboxClientFor(attached, options));
  const config = await resolveConnectionConfig(options);
  const stateDir = defaultStateDir();
  const overOwnTunnel = async (launch: DaemonLaunch, namespace: string, kube: SandboxClient["kube"]): Promise<T> => {
    const { close, ...calls } = callsOverOwnTunnel(
      await createAgentAccess(launch, () => {}),
      newIdentity(userName(), hostname()).name,
    );
    return work({ ...calls, namespace, kube }).finally(close);
  };

  if (!usesPortForward(config)) {
    const target = await loadGatewayTarget(config.profile, process.env);
    const profile = chooseClusterAndNamespace(
      config.profile,
      await fetchGatewayDirectory(target, clientOptions.install?.signal),
      target.url,
    );
    const hasKube = Boolean(profile.kubeconfig || profile.kubeContext);
    return overOwnTunnel({ profile, stateDir }, profile.namespace ?? "default", async () =>
      hasKube ? kubeConfigOfProfile(profile) : undefined,
    );
  }
  return withKube(config, async (kube) => {
    const { client, profile, target, agentQuery } = kube;
    const { install } = clientOptions;
    await install?.check?.(kube);
    const agent = install ? await ensureAgent(kube, install.yes, install.signal) : await findAgent(client, agentQuery);
    if (!agent) {
      throw new UserError(
        `There is no agent for the namespace "${target.namespace}" of "${target.context}", and so no sandbox.`,
        {
          hint: "Choose another --namespace, or apply a sandbox.",
          code: "no-agent",
        },
      );
    }
    const kubeConfig = { profile, target, credential: await client.exportCredential() };
    return overOwnTunnel(
      { ...kubeConfig, agentNamespace: agent.namespace, stateDir },
      target.namespace,
      async () => kubeConfig,
    );
  });
}

export function sandboxClientFor(attached: AttachedDaemon, { namespace }: GlobalOptions): SandboxClient {
  return {
    agent: sandboxesThroughDaemon(attached),
    previews: previewsThroughDaemon(attached),
    namespace: namespace ?? attached.summary.namespace,
    connection: attached.summary,
    kube: () =>
      kubeConfigOfConnection(attached).catch((error: unknown) =>
        codeOf(error) === "no-kube" ? undefined : Promise.reject(error),
      ),
  };
}

/** Whether the daemon is connected to the agent that the options select. Another namespace may have its own agent. */
async function connectsToRequestedAgent(options: GlobalOptions, { summary }: AttachedDaemon): Promise<boolean> {
  const isOtherNamespace = (options.namespace ?? summary.namespace) !== summary.namespace;
  if (isOtherNamespace && summary.agent?.namespace === summary.namespace && summary.type === "PortForward")
    return false;
  return flagsMatchConnection(options, summary);
}

export function emptyIfNoAgent(error: unknown): never[] {
  if (codeOf(error) !== "no-agent") throw error;
  return [];
}

type Send = (envelope: Call, onProgress?: (text: string) => void) => Promise<unknown>;

const REDIAL_MS = 1000;
/** All the attempts to reconnect, taken together, must outlast a replacement of the agent's pod. */
const MAX_REDIALS = 30;

/** Makes sandbox calls through the daemon's connection, so the agent sees them as coming from this laptop. */
export function sandboxesThroughDaemon({ daemon }: AttachedDaemon): SandboxCall {
  return sandboxCalls(
    explainUnknownCall("sandboxes", (envelope, onProgress) => daemon.call("sandboxes", envelope, onProgress)),
  );
}

function previewsThroughDaemon({ daemon }: AttachedDaemon): PreviewCall {
  return previewCalls(explainUnknownCall("preview links", (envelope) => daemon.call("previews", envelope)));
}

/**
 * Makes sandbox and preview calls over a tunnel of this command's own, and reopens it if the agent is replaced. The
 * tunnel uses a throwaway identity, so it does not displace a connection that the same user has elsewhere.
 */
function callsOverOwnTunnel(
  access: AgentAccess,
  name: string,
): { agent: SandboxCall; previews: PreviewCall; close(): void } {
  const closed = new AbortController();
  const owner = { secret: randomBytes(24).toString("base64url"), name };
  let current: Promise<TunnelSession> | undefined;
  let hasWorked = false;

  async function open(): Promise<TunnelSession> {
    const session = await startTunnelSession(await openTunnel(access, (stream) => stream.destroy(), closed.signal), {
      owner,
    });
    closed.signal.addEventListener("abort", () => session.mux.close());
    hasWorked = true;
    return session;
  }

  const sender =
    (call: "sandboxes" | "previews"): Send =>
    async (envelope, onProgress) => {
      for (let redials = 0; ; redials++) {
        current ??= open();
        const attempt = current;
        let session: TunnelSession | undefined;
        try {
          session = await attempt;
          requireRouterSupportForSandbox(session, envelope);
          const { agent } = session;
          return await withAgentLabel(access, session, () => agent.call(call, envelope, onProgress));
        } catch (error) {
          const isLost = !session || codeOf(error) === "agent-leaving" || codeOf(error) === "peer-gone";
          if (!isLost || !hasWorked || redials === MAX_REDIALS || closed.signal.aborted) throw error;
          logIgnored("calling the agent, which will be redialled", error);
          if (current === attempt) current = undefined;
          session?.mux.close();
          await pause(REDIAL_MS, closed.signal);
        }
      }
    };

  return {
    agent: sandboxCalls(explainUnknownCall("sandboxes", sender("sandboxes"))),
    previews: previewCalls(explainUnknownCall("preview links", sender("previews"))),
    close() {
      closed.abort();
      access.close();
    },
  };
}

/** Rewrites an `unknown-call` error to say that the agent or the daemon needs an upgrade. The error keeps its code. */
function explainUnknownCall(what: string, send: Send): Send {
  return (envelope, onProgress) =>
    send(envelope, onProgress).catch((cause: unknown) => {
      if (codeOf(cause) !== "unknown-call") throw cause;
      throw new UserError(`The agent, or your connection, is older than ${what}.`, {
        hint: "Upgrade the agent with `devtunnel agent install`; if you are connected, disconnect and connect again.",
        code: "unknown-call",
        cause,
      });
    });
}

/** Returns the routing key of the sandbox or route group that `--sandbox` or `--routegroup` names. */
export async function routingKeyFromFlags(
  attached: AttachedDaemon,
  flags: { sandbox?: string; routegroup?: string },
): Promise<string> {
  const name = parseName(flags.sandbox ?? flags.routegroup ?? "");
  const { routingKey, status } = await sandboxesThroughDaemon(attached)(
    flags.sandbox === undefined ? "getGroup" : "get",
    {
      name,
    },
  );
  if (!status.ready) warn(`${name} is not ready. ${status.message}`);
  return routingKey;
}
