import type { KubeClient } from "../../shared/kube/client/client.ts";
import type { ServiceRouting } from "../../shared/resources/intercept/service-spec.ts";
import { usageError } from "../../shared/util/errors.ts";
import { parseService, type ServiceArgument } from "../arguments.ts";
import type { GlobalOptions } from "../command.ts";
import { note } from "../output/terminal.ts";
import type { EnvironmentChanges } from "./environment/changes.ts";
import type { PodContainer } from "./environment/pod-spec.ts";
import {
  chooseContainer,
  declaredService,
  type SourceWorkload,
  sourceBehindService,
  sourceByReference,
} from "./environment/source-workload.ts";

export interface WorkloadFlags extends GlobalOptions {
  /** A Service, or a workload as `TYPE/NAME`. */
  service?: string | undefined;
  from?: string | undefined;
  sandbox?: string | undefined;
  workload?: string | undefined;
  local?: string | undefined;
  container?: string | undefined;
}

/** The container that a command stands in for. */
export interface ChosenContainer {
  source: SourceWorkload;
  container: PodContainer;
  /** The Service, if it was named by one. */
  service?: ServiceRouting | undefined;
  sandbox?: { workload: string; changes: EnvironmentChanges; variables: Record<string, string> };
}

/** The Service that the flags name, unless they name a workload. */
export function namedService({ service, namespace, from }: WorkloadFlags): ServiceArgument | undefined {
  if (service === undefined) return undefined;
  if (!service.includes("/") || /^(svc|services?)\//i.test(service)) return parseService(service, namespace);
  if (from !== undefined) throw usageError(`--from goes with a Service, and ${service} is a workload already.`);
  return undefined;
}

export async function chooseWorkload(
  client: KubeClient,
  namespace: string,
  flags: WorkloadFlags,
): Promise<ChosenContainer> {
  const chosen = await (flags.sandbox === undefined ? chooseFromCluster : chooseFromSandbox)(client, namespace, flags);
  const { source: subject, container } = chosen;
  const others = subject.pod.spec.containers.filter((each) => each !== container).map(({ name }) => name);
  if (others.length > 0 && flags.container === undefined) {
    note(`Using the container ${container.name} of ${subject.name}. --container can choose ${others.join(" or ")}.`);
  }
  return chosen;
}

async function chooseFromCluster(client: KubeClient, usual: string, flags: WorkloadFlags): Promise<ChosenContainer> {
  const named = namedService(flags);
  const namespace = named?.namespace ?? usual;
  const service = named && (await declaredService(client, namespace, named.service));
  const subject =
    named && service && flags.from === undefined
      ? await sourceBehindService(client, namespace, named.service, service)
      : await sourceByReference(client, namespace, flags.from ?? flags.service ?? "");
  return { source: subject, service, container: chooseContainer(subject.pod, flags.container, service?.ports) };
}

async function chooseFromSandbox(
  client: KubeClient,
  namespace: string,
  flags: WorkloadFlags,
): Promise<ChosenContainer> {
  const [
    { readSandbox },
    { sandboxVariables },
    {
      sandboxChangesFor: changesFor,
      localSpecOf: localOf,
      sandboxSourceWorkload: sandboxSubject,
      chooseSandboxWorkload: workloadIn,
    },
  ] = await Promise.all([
    import("../../shared/protocol/sandbox/record.ts"),
    import("../sandbox/variables.ts"),
    import("./environment/sandbox-changes.ts"),
  ]);
  const sandbox = await readSandbox(client, namespace, flags.sandbox ?? "");
  const workload = workloadIn(sandbox, flags.workload ?? flags.local);
  const subject = await sandboxSubject(client, sandbox, workload);
  const mapped = localOf(sandbox, workload)?.mappings;
  const container = chooseContainer(subject.pod, flags.container, mapped);
  const isMain = container === chooseContainer(subject.pod, undefined, mapped);
  const changes = await changesFor(client, sandbox, workload, { name: container.name, isMain });
  return {
    source: subject,
    container,
    sandbox: { workload: workload.name, changes, variables: sandboxVariables(sandbox) },
  };
}
