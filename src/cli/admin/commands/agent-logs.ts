import { createInterface } from "node:readline";
import { PODS } from "../../../shared/kube/objects.ts";
import { accessTo, resourcePath, withQuery } from "../../../shared/kube/paths.ts";
import { AGENT_CONTAINER } from "../../../shared/resources/install/deployment.ts";
import { agentStatus } from "../../../shared/resources/install/status.ts";
import { UserError, usageError } from "../../../shared/util/errors.ts";
import type { GlobalOptions } from "../../command.ts";
import { type KubeSession, resolveKubeConfig, withKube } from "../../connect/resolve-config.ts";
import { writeOut } from "../../output/print.ts";
import { note } from "../../output/terminal.ts";
import { sanitizeLine, terminalSafeJson } from "../../output/text.ts";

interface Options extends GlobalOptions {
  follow?: boolean;
  tail?: string;
}

/** A log has no end to wait for, so JSON is one object a line, and YAML one item a line. */
const LINE: Record<GlobalOptions["output"], (line: string) => string> = {
  text: sanitizeLine,
  json: (line) => terminalSafeJson({ line }),
  yaml: (line) => `- ${terminalSafeJson(line)}`,
};

export async function run(options: Options): Promise<void> {
  if (options.tail !== undefined && !/^\d{1,9}$/.test(options.tail)) {
    throw usageError("--tail takes a number of lines, such as --tail 100.");
  }
  await withKube(await resolveKubeConfig(options), (kube) => printLog(options, kube));
}

async function printLog({ follow, tail, output }: Options, { client, agentQuery }: KubeSession): Promise<void> {
  const status = await agentStatus(client, agentQuery);
  if (!status) {
    const hint = "`devtunnel agent install` installs it.";
    throw new UserError(`There is no agent for the namespace "${agentQuery.namespace}".`, { hint });
  }
  const { namespace, pod, problem } = status;
  if (!pod) throw new UserError(`The agent has no pod. ${problem ?? ""}`);
  const query = { container: AGENT_CONTAINER, follow: follow ? "true" : undefined, tailLines: tail };
  const access = { ...accessTo("get", PODS, namespace, pod), resource: "pods/log" };
  const input = await client.stream(withQuery(`${resourcePath(PODS, namespace, pod)}/log`, query), undefined, access);
  for await (const line of createInterface({ input })) {
    if (!(await writeOut(`${LINE[output](line)}\n`))) return;
  }
  if (follow) note(`The log of ${pod} has ended. Run this again to follow the agent that runs now.`);
}
