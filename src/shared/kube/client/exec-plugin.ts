// Runs a kubeconfig's `exec` credential plugin, such as gke-gcloud-auth-plugin, as kubectl does.

import { spawn } from "node:child_process";
import { stripVTControlCharacters } from "node:util";
import * as v from "valibot";
import { codeOf, messageOf } from "../../util/errors.ts";
import { oneLine } from "../../util/one-line.ts";
import { KubeError } from "../cluster.ts";
import type { ExecPlugin, KubeCredential } from "../config/target.ts";

export interface PluginTerminal {
  /** Lets a credential plugin use this process's stdin and stderr. */
  interactive?: boolean | undefined;
  /** If not `interactive`, this receives what the plugin writes to stderr, such as a login link. */
  onPrompt?: ((text: string) => void) | undefined;
}

/** This is long enough for a login in a browser. */
const PLUGIN_DEADLINE_MS = 5 * 60_000;
const MAX_OUTPUT_CHARS = 1 << 20;
const KEPT_STDERR_CHARS = 400;
const PIPE_GRACE_MS = 200;

const ExecCredential = v.object({
  status: v.pipe(
    v.object({
      token: v.nullish(v.string(), ""),
      clientCertificateData: v.nullish(v.string(), ""),
      clientKeyData: v.nullish(v.string(), ""),
      expirationTimestamp: v.nullish(v.string(), ""),
    }),
    v.check(({ token, clientCertificateData: cert, clientKeyData: key }) => (cert || key ? !!cert && !!key : !!token)),
  ),
});

export async function runCredentialPlugin(
  plugin: ExecPlugin,
  terminal: PluginTerminal,
  signal: AbortSignal,
): Promise<KubeCredential> {
  const output = await outputOf(plugin, terminal, signal);
  try {
    const { status } = v.parse(ExecCredential, JSON.parse(output));
    return {
      token: status.token.trim() || undefined,
      cert: status.clientCertificateData || undefined,
      key: status.clientKeyData || undefined,
      expiresAt: Date.parse(status.expirationTimestamp) || undefined,
    };
  } catch {
    // The output may hold a secret, so it is not shown.
    throw pluginError(plugin, "printed no ExecCredential with a token or a certificate and key");
  }
}

function outputOf(plugin: ExecPlugin, { interactive, onPrompt }: PluginTerminal, signal: AbortSignal): Promise<string> {
  const hasStdin = Boolean(interactive && process.stdin.isTTY) && plugin.interactiveMode !== "Never";
  if (plugin.interactiveMode === "Always" && !hasStdin) {
    throw pluginError(plugin, "needs a terminal", "Run the command again in a terminal, to log in there.");
  }
  const request = {
    apiVersion: plugin.apiVersion,
    kind: "ExecCredential",
    spec: { interactive: hasStdin, cluster: plugin.cluster },
  };
  return new Promise((resolve, reject) => {
    const child = spawn(plugin.command, plugin.args, {
      env: { ...plugin.env, KUBERNETES_EXEC_INFO: JSON.stringify(request) },
      stdio: [hasStdin ? "inherit" : "ignore", "pipe", interactive ? "inherit" : "pipe"],
      windowsHide: !interactive,
      killSignal: "SIGKILL",
      signal,
    });
    const stop = (reason: string): void => {
      reject(pluginError(plugin, reason));
      child.kill("SIGKILL");
    };
    const deadline = setTimeout(stop, PLUGIN_DEADLINE_MS, `did not finish in ${PLUGIN_DEADLINE_MS / 60_000} minutes`);
    let grace: NodeJS.Timeout | undefined;
    let stdout = "";
    let stderr = "";
    child.stdout?.setEncoding("utf8").on("data", (text: string) => {
      if (stdout.length + text.length > MAX_OUTPUT_CHARS) stop("printed more than 1 MiB");
      else stdout += text;
    });
    child.stderr?.setEncoding("utf8").on("data", (text: string) => {
      stderr = (stderr + text).slice(-KEPT_STDERR_CHARS);
      onPrompt?.(text.split("\n").map(printable).join("\n"));
    });
    child.on("error", (error) => {
      const install = plugin.installHint ? `${oneLine(plugin.installHint)}.` : "Install it, or put it on your PATH.";
      if (codeOf(error) === "ENOENT") reject(pluginError(plugin, "was not found", install));
      else reject(pluginError(plugin, `could not be run: ${messageOf(error)}`));
    });
    // A browser that the plugin started may hold its pipes open for hours.
    child.on("exit", () => {
      const closePipes = (): void => child.stdio.forEach((pipe) => void pipe?.destroy());
      grace = setTimeout(() => setImmediate(closePipes), PIPE_GRACE_MS);
    });
    child.on("close", (code, killedBy) => {
      clearTimeout(deadline);
      clearTimeout(grace);
      if (code === 0) resolve(stdout);
      else reject(pluginError(plugin, `ended with ${killedBy ?? `code ${code}`}${stderr && `: ${oneLine(stderr)}`}`));
    });
  });
}

function printable(line: string): string {
  return stripVTControlCharacters(line).replace(/\p{Cc}/gu, "");
}

function pluginError(plugin: ExecPlugin, what: string, hint = "Log in to the cluster again, and retry."): KubeError {
  return new KubeError(0, `The credential plugin "${plugin.command}" ${what}.`, { hint, code: "credential-plugin" });
}
