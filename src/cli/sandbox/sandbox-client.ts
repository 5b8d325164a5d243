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
import { openTunnel, startTunnelSession, type TunnelSession } from "../../shared/tunnel/session.ts";
import { pause } from "../../shared/util/async.ts";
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

/** A way to an agent's sandboxes. */
export interface SandboxClient {
  agent: SandboxCall;
  previews: PreviewCall;
  namespace: string;
  /** The running connection, if the way leads through that. */
  connection?: ConnectionSummary;
  /** The user's Kubernetes credentials for the same cluster, if the profile has any. */
  kube(): Promise<ResolvedConfig | undefined>;
}

interface SandboxClientOptions {
  /** Installs an agent where there is none. `yes` spares the question, and `check` may refuse first. */
  install?: { yes: boolean; signal: AbortSignal; check?(kube: KubeSession): Promise<void> };
}

/** Goes through the running connection if the command means that one. Otherwise it starts no daemon. */
export async function withSandboxClient<T>(
  options: GlobalOptions,
  work: (reach: SandboxClient) => Promise<T>,
  plan: SandboxClientOptions = {},
): Promise<T> {
  const attached = await findDaemon();
  if (attached && (await connectsToRequestedAgent(options, attached))) return work(sandboxClientFor(attached, options));
  const choice = await resolveConnectionConfig(options);
  const stateDir = defaultStateDir();
  const using = async (launch: DaemonLaunch, namespace: string, kube: SandboxClient["kube"]): Promise<T> => {
    const { close, ...calls } = callsOverOwnTunnel(
      await createAgentAccess(launch, () => {}),
      newIdentity(userName(), hostname()).name,
    );
    return work({ ...calls, namespace, kube }).finally(close);
  };

  if (!usesPortForward(choice)) {
    const target = await loadGatewayTarget(choice.profile, process.env);
    const profile = chooseClusterAndNamespace(
      choice.profile,
      await fetchGatewayDirectory(target, plan.install?.signal),
      target.url,
    );
    const hasKube = Boolean(profile.kubeconfig || profile.kubeContext);
    return using({ profile, stateDir }, profile.namespace ?? "default", async () =>
      hasKube ? kubeConfigOfProfile(profile) : undefined,
    );
  }
  return withKube(choice, async (kube) => {
    const { client, profile, target, agentQuery } = kube;
    const { install } = plan;
    await install?.check?.(kube);
    const agent = install ? await ensureAgent(kube, install.yes, install.signal) : await findAgent(client, agentQuery);
    if (!agent) {
      throw new UserError(
        `There is no agent for the namespace "${target.namespace}" of "${target.context}", and so no sandbox.`,
        {
          hint: "Choose another --namespace, or apply one.",
          code: "no-agent",
        },
      );
    }
    const given = { profile, target, credential: await client.exportCredential() };
    return using({ ...given, agentNamespace: agent.namespace, stateDir }, target.namespace, async () => given);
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

/** A connection in another namespace may have another agent. */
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
/** Long enough for an agent's pod to be replaced. */
const MAX_REDIALS = 30;

/** The agent's sandboxes through the running connection, and so as this laptop. */
export function sandboxesThroughDaemon({ daemon }: AttachedDaemon): SandboxCall {
  return sandboxCalls(
    explainUnknownCall("sandboxes", (envelope, onProgress) => daemon.call("sandboxes", envelope, onProgress)),
  );
}

export function previewsThroughDaemon({ daemon }: AttachedDaemon): PreviewCall {
  return previewCalls(explainUnknownCall("preview links", (envelope) => daemon.call("previews", envelope)));
}

/**
 * The same over a tunnel of this command's own, which is opened again if the agent is replaced. Its owner exists only
 * for that tunnel, so a connection that the same user has elsewhere is left alone.
 */
export function callsOverOwnTunnel(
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
        const tried = current;
        let session: TunnelSession | undefined;
        try {
          session = await tried;
          const { agent } = session;
          return await withAgentLabel(access, session, () => agent.call(call, envelope, onProgress));
        } catch (error) {
          const isLost = !session || codeOf(error) === "agent-leaving" || codeOf(error) === "peer-gone";
          if (!isLost || !hasWorked || redials === MAX_REDIALS || closed.signal.aborted) throw error;
          if (current === tried) current = undefined;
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

/** Explains the error of a call that the other side does not know, and keeps its code. */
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

/** The key of the sandbox or route group that a flag names. */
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
