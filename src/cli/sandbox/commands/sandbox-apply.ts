import { Option } from "@commander-js/extra-typings";
import { assertLocal, isListening } from "../../../shared/host/local-server.ts";
import type { KubeClient } from "../../../shared/kube/client/client.ts";
import { execInPod } from "../../../shared/kube/exec.ts";
import type { LocalAddress } from "../../../shared/protocol/daemon/api.ts";
import type { SandboxReport } from "../../../shared/protocol/sandbox/calls.ts";
import {
  addLocalRoutes,
  dropLocalRoutes,
  owningAgentId,
  type ServedSandbox,
} from "../../../shared/protocol/sandbox/local-routes.ts";
import { localRouteId } from "../../../shared/protocol/sandbox/names.ts";
import type { LocalWorkloadSpec, SandboxSpec } from "../../../shared/protocol/sandbox/spec.ts";
import { findAgent } from "../../../shared/resources/install/locate.ts";
import { durationMs } from "../../../shared/util/duration.ts";
import { messageOf, UserError, usageError } from "../../../shared/util/errors.ts";
import { defaultStateDir } from "../../../shared/util/files/state-folder.ts";
import { quoted } from "../../../shared/util/text.ts";
import { parseLocalAddress } from "../../arguments.ts";
import { type CommandOptions, defineCommand, flagGroup } from "../../command.ts";
import { YES_FLAG } from "../../connect/connect-flags.ts";
import type { ConnectContext } from "../../connect/new-connection.ts";
import { type KubeSession, withKube } from "../../connect/resolve-config.ts";
import { dropRootKeepingHelper } from "../../connect/root/privileges.ts";
import { withSession } from "../../connect/session.ts";
import { VIA_FLAG } from "../../intercept/intercept-flags.ts";
import { print } from "../../output/print.ts";
import { note, supportsStyling, warn, withSpinner } from "../../output/terminal.ts";
import { interruptSignal } from "../../process.ts";
import { type ApplyDependencies, applySandbox } from "../apply/apply.ts";
import { planApply } from "../apply/plan.ts";
import { STEP_CONTAINER } from "../apply/step-job.ts";
import { SPEC_FILE_FLAGS, withClusterOf, withNamespaceOf } from "../options.ts";
import { sandboxLines } from "../output.ts";
import { type SandboxClient, sandboxClientFor, withSandboxClient } from "../sandbox-client.ts";
import { readSandboxFile } from "../sandbox-file.ts";
import type { SpecFile } from "../spec-file.ts";

type Mapping = LocalWorkloadSpec["mappings"][number] & { to: LocalAddress };

const FLAGS = [
  ...SPEC_FILE_FLAGS,
  new Option("--wait-timeout <time>", "how long resources and forks may take").default("3m"),
  new Option("--no-wait", "do not wait for the forks' pods"),
  flagGroup("Diverting its Services:", [
    VIA_FLAG,
    new Option("--force", "apply it even if a NetworkPolicy, a mesh or session affinity would then work differently"),
  ]),
  flagGroup("Connecting:", [
    new Option("--unprivileged", "do not use root if local workloads need a new connection"),
    YES_FLAG,
  ]),
] as const;

type Options = CommandOptions<typeof FLAGS>;

export const command = defineCommand({
  description: "Create or update a sandbox, and wait until it works",
  flags: FLAGS,
  examples: ["devtunnel sandbox apply -f pull-request.yaml --set pr=482 --set image=shop/products:4f2a91c"],
  run,
});

async function run(given: Options): Promise<void> {
  const getHelper = await dropRootKeepingHelper(given.unprivileged);
  const timeoutMs = durationMs(/^\d+$/.test(given.waitTimeout) ? `${given.waitTimeout}s` : given.waitTimeout);
  if (!timeoutMs)
    throw usageError(`--wait-timeout ${quoted(given.waitTimeout)} is not a length of time.`, "Write it as 90s or 5m.");
  const declared = await readSandboxFile(given.filename, given.set ?? []);
  const mappings = await localMappings(declared);
  const { options, usual } = await withNamespaceOf(await withClusterOf(given, declared), declared.spec);
  const signal = interruptSignal();

  // If there is no agent yet, the file is checked first, so that none is installed for a file that cannot be applied.
  const check = async ({ client, agentQuery, target }: KubeSession): Promise<void> => {
    if (await findAgent(client, agentQuery)) return;
    await planApply(declared, { cluster: client, namespace: usual ?? target.namespace, previous: undefined });
  };
  const apply = async (sandboxClient: SandboxClient, keeper = ""): Promise<[SandboxReport, SandboxClient]> => {
    const { wait: waitsForForks, via, force = false } = options;
    const request = { declared, namespace: usual ?? sandboxClient.namespace, waitsForForks, timeoutMs, via, force };
    const config = await sandboxClient.kube();
    const applyWith = (client?: KubeClient): Promise<SandboxReport> =>
      withLocalRoutes({ name: declared.name, keeper }, mappings, (serveLocally) =>
        withSpinner(`Applying ${declared.name}`, (show) => {
          const kube = client && { cluster: client, exec: execWith(client, signal) };
          return applySandbox(request, {
            agent: sandboxClient.agent,
            kube,
            serveLocally,
            signal,
            progress: progressReporter(show, options),
            warn,
          });
        }),
      );
    return [await (config ? withKube(config, ({ client }) => applyWith(client), signal) : applyWith()), sandboxClient];
  };
  const [sandbox, { connection }] =
    declared.spec.local.length > 0
      ? await withConnection(options, { getHelper, check, signal }, apply)
      : await withSandboxClient(options, apply, { install: { yes: options.yes === true, check, signal } });

  await print(options, sandbox, (shown, paint) => sandboxLines(shown, paint, connection));
  if (usual)
    note(`It is in the namespace ${options.namespace}, so other commands may need --namespace ${options.namespace}.`);
  for (const { to, toLocal } of mappings) {
    if (!(await isListening(to)))
      warn(`Nothing listens on ${toLocal} yet. Keyed requests fail until your server runs there.`);
  }
}

function localMappings({ spec, fieldError }: SpecFile<SandboxSpec>): Promise<Mapping[]> {
  const checked = spec.local.flatMap(({ mappings }, index) =>
    mappings.map(async (mapping, at) => {
      try {
        const to = parseLocalAddress(mapping.toLocal);
        await assertLocal(to);
        return { ...mapping, to };
      } catch (error) {
        const field = ["local", index, "mappings", at, "toLocal"];
        throw fieldError(field, "must be a local address, such as localhost:8000", messageOf(error));
      }
    }),
  );
  return Promise.all(checked);
}

/** Local workloads belong to this laptop, so they need its connection, which has to outlast the command. */
function withConnection<T>(
  options: Options,
  context: Omit<ConnectContext, "config">,
  work: (client: SandboxClient, keeper: string) => Promise<T>,
): Promise<T> {
  return withSession(options, { ...context, wantsNames: true }, async (session) => {
    const result = await work(sandboxClientFor(session, options), owningAgentId(session.summary));
    await session.keep();
    return result;
  });
}

/**
 * Registers the local addresses with the daemon. The old ones are dropped only once the new ones are in force, so that
 * no request fails in between.
 */
async function withLocalRoutes(
  served: Omit<ServedSandbox, "routingKey">,
  mappings: Mapping[],
  apply: (serve: ApplyDependencies["serveLocally"]) => Promise<SandboxReport>,
): Promise<SandboxReport> {
  const routesFor = (key: string): Map<string, LocalAddress> =>
    new Map(mappings.map((each) => [localRouteId(key, each), each.to]));
  const sandbox = await apply((routingKey) =>
    addLocalRoutes(defaultStateDir(), { ...served, routingKey }, routesFor(routingKey)),
  );
  dropLocalRoutes(defaultStateDir(), sandbox.routingKey, [...routesFor(sandbox.routingKey).keys()]);
  return sandbox;
}

function execWith(client: KubeClient, signal: AbortSignal): NonNullable<ApplyDependencies["kube"]>["exec"] {
  return async (namespace, pod, command) => {
    const { code, stdout, stderr } = await execInPod(client, namespace, pod, STEP_CONTAINER, command, signal);
    if (code !== 0) throw new UserError(stderr);
    return stdout;
  };
}

/** Reports progress. Without a spinner, as in CI, each new step is printed as a line. */
function progressReporter(show: (text: string) => void, { verbose }: Options): (text: string) => void {
  const printed = new Set<string>();
  const hasSpinner = supportsStyling(process.stderr) && !verbose;
  return (text) => {
    if (hasSpinner) show(text);
    else if (!printed.has(text)) note(text);
    printed.add(text);
  };
}
