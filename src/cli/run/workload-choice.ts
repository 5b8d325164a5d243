import type { KubeClient } from "../../shared/kube/client.ts";
import type { Spec } from "../../shared/resources/intercept/service-spec.ts";
import { usageError } from "../../shared/util/errors.ts";
import { parseService, type ServiceArgument } from "../arguments.ts";
import type { GlobalOptions } from "../options.ts";
import { note } from "../output/terminal.ts";
import type { Changes } from "./environment/changes.ts";
import type { Container } from "./environment/pod-spec.ts";
import { chooseContainer, declaredService, type Subject, subjectBehind, subjectNamed } from "./environment/subject.ts";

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
export interface Chosen {
  subject: Subject;
  container: Container;
  /** The Service, if it was named by one. */
  service?: Spec | undefined;
  sandbox?: { workload: string; changes: Changes; variables: Record<string, string> };
}

/** The Service that the flags name, unless they name a workload. */
export function namedService({ service, namespace, from }: WorkloadFlags): ServiceArgument | undefined {
  if (service === undefined) return undefined;
  if (!service.includes("/") || /^(svc|services?)\//i.test(service)) return parseService(service, namespace);
  if (from !== undefined) throw usageError(`--from goes with a Service, and ${service} is a workload already.`);
  return undefined;
}

export async function chooseWorkload(client: KubeClient, namespace: string, flags: WorkloadFlags): Promise<Chosen> {
  const chosen = await (flags.sandbox === undefined ? inCluster : inSandbox)(client, namespace, flags);
  const { subject, container } = chosen;
  const others = subject.pod.spec.containers.filter((each) => each !== container).map(({ name }) => name);
  if (others.length > 0 && flags.container === undefined) {
    note(`Using the container ${container.name} of ${subject.name}. --container can choose ${others.join(" or ")}.`);
  }
  return chosen;
}

async function inCluster(client: KubeClient, usual: string, flags: WorkloadFlags): Promise<Chosen> {
  const named = namedService(flags);
  const namespace = named?.namespace ?? usual;
  const service = named && (await declaredService(client, namespace, named.service));
  const subject =
    named && service && flags.from === undefined
      ? await subjectBehind(client, namespace, named.service, service)
      : await subjectNamed(client, namespace, flags.from ?? flags.service ?? "");
  return { subject, service, container: chooseContainer(subject.pod, flags.container, service?.ports) };
}

async function inSandbox(client: KubeClient, namespace: string, flags: WorkloadFlags): Promise<Chosen> {
  const [{ readSandbox }, { sandboxVariables }, { changesFor, localOf, sandboxSubject, workloadIn }] =
    await Promise.all([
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
  return { subject, container, sandbox: { workload: workload.name, changes, variables: sandboxVariables(sandbox) } };
}
