// The calls that a command makes on a daemon process that it has just spawned.
import * as v from "valibot";
import { KubeCredential, KubeTarget } from "../../kube/config/target.ts";
import { type Api, Nothing } from "../../util/rpc.ts";
import { Profile } from "../profile.ts";

const FindAgentRequest = v.object({
  profile: Profile,
  target: KubeTarget,
  /** The credential that a credential plugin returned while the command had the terminal. */
  credential: v.optional(KubeCredential),
  stateDir: v.string(),
});
export type FindAgentRequest = v.InferOutput<typeof FindAgentRequest>;

const AgentLocation = v.object({
  /** Where the agent was found. The daemon looks elsewhere only once that one is uninstalled. */
  agentNamespace: v.string(),
  /** The agent's ready pod, so that the first connection attempt need not look for it again. */
  agentPod: v.optional(v.string()),
});
export type AgentLocation = v.InferOutput<typeof AgentLocation>;

const PortForwardLaunch = v.object({
  ...FindAgentRequest.entries,
  ...AgentLocation.entries,
  helperAddress: v.optional(v.string()),
});

/** For a relay or an exposed agent, the profile holds all that is needed to connect. */
const GatewayLaunch = v.pick(PortForwardLaunch, ["profile", "stateDir", "helperAddress"]);

/** All that a daemon needs to connect. It holds secrets, so it travels over a pipe and never as arguments. */
export const DaemonLaunch = v.union([PortForwardLaunch, GatewayLaunch]);
export type DaemonLaunch = v.InferOutput<typeof DaemonLaunch>;

/** The descriptor on which a new daemon process serves LAUNCH_API. */
export const LAUNCH_FD = 3;

export const LAUNCH_API = {
  /**
   * Looks for a ready agent without changing anything. If it finds one, `start` reuses its connections to the API
   * server.
   */
  find: { params: FindAgentRequest, result: v.object({ place: v.optional(AgentLocation) }) },
  /** Responds once the daemon is connected. If that fails, or the caller closes the pipe first, the process ends. */
  start: { params: DaemonLaunch, result: Nothing },
} satisfies Api;
