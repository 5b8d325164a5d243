// Every top-level command. To add one, write cli/<feature>/commands/<name>.ts and give it a row here.
import type { CommandDefinition } from "../command.ts";

/** The summary is the command's line on the first page of help. `load` is called only when the command is named. */
export type CommandRow = [name: string, summary: string, load: () => Promise<{ command: CommandDefinition }>];

/** The rows stand under the headings, and in the order, of the first page of help. */
export const COMMAND_TABLE: Record<string, CommandRow[]> = {
  "Reach the cluster:": [
    ["connect", "Make cluster names work on this machine", () => import("../connect/commands/connect.ts")],
    ["status", "Check your connection and intercepts", () => import("../connect/commands/status.ts")],
    ["disconnect", "Undo connect, and end your intercepts", () => import("../connect/commands/disconnect.ts")],
    ["forward", "Forward local ports to a pod, through rollouts", () => import("../forward/commands/forward.ts")],
    ["proxy", "Serve cluster addresses on local ports, with a key", () => import("../forward/commands/proxy.ts")],
  ],
  "Run your code in it:": [
    ["intercept", "Take a Service's requests that carry your key", () => import("../intercept/commands/intercept.ts")],
    ["leave", "End one intercept, or all of yours", () => import("../intercept/commands/leave.ts")],
    ["list", "Show everyone's routes", () => import("../intercept/commands/list.ts")],
    ["run", "Run a command as if it were the workload", () => import("../run/commands/run.ts")],
    ["env", "Print a workload's variables", () => import("../run/commands/env.ts")],
    ["override", "Handle some requests; the pods get the rest", () => import("../traffic/commands/override.ts")],
    ["enable", "Keep a Service ready between intercepts", () => import("../intercept/commands/enable.ts")],
    ["disable", "Undo enable", () => import("../intercept/commands/disable.ts")],
  ],
  "Share a change:": [
    ["sandbox", "Fork workloads under one routing key", () => import("../sandbox/commands/sandbox.ts")],
    ["routegroup", "Give several sandboxes one key", () => import("../sandbox/commands/routegroup.ts")],
    ["plugin", "Give each sandbox a database or other resource", () => import("../sandbox/commands/plugin.ts")],
    ["preview", "Print a link that shows your change in a browser", () => import("../preview/commands/preview.ts")],
    ["extension", "Write the browser extension that sends a key", () => import("../preview/commands/extension.ts")],
  ],
  "Find out what happens:": [
    ["traffic", "Record, inspect, replay or export requests", () => import("../traffic/commands/traffic.ts")],
    ["trace", "Show which Services get your key, and which drops it", () => import("../traffic/commands/trace.ts")],
    ["doctor", "Find what is wrong, and say how to fix it", () => import("../doctor/commands/doctor.ts")],
    ["cleanup", "Remove what a crash left", () => import("../doctor/commands/cleanup.ts")],
  ],
  "Set up for a team:": [
    ["agent", "Manage devtunnel's one pod in the cluster", () => import("../admin/commands/agent.ts")],
    ["sidecar", "Print a patch that adds the router to a workload", () => import("../admin/commands/sidecar.ts")],
    ["relay", "Run the server that agents and laptops connect to", () => import("../admin/commands/relay.ts")],
    ["token", "Say who may use a relay or an exposed agent", () => import("../admin/commands/token.ts")],
    ["cluster", "Show the clusters that you can reach", () => import("../admin/commands/cluster.ts")],
  ],
  "More:": [
    ["demo", "Try it on a built-in sample cluster", () => import("../demo/commands/demo.ts")],
    ["completion", "Print a shell's Tab completion script", () => import("../completion/commands/completion.ts")],
  ],
};

export const ALIASES: Record<string, string[]> = {
  forward: ["port-forward"],
  sandbox: ["sb"],
  routegroup: ["rg"],
  plugin: ["resourceplugin"],
};

/** These commands also work as `devtunnel local NAME`, which is how Signadot spells them. */
export const LOCAL_COMMANDS = ["connect", "status", "disconnect", "proxy", "override"];

/**
 * Under sudo, every command runs as the user who ran sudo, except these. They need root for the root helper, and must
 * drop it themselves as soon as they have used it (see connect/root/privileges.ts).
 */
export const KEEPS_ROOT = [
  "connect",
  "proxy",
  "intercept",
  "run",
  "override",
  "sandbox apply",
  "traffic record",
  "trace",
  "cleanup",
];
