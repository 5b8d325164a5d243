// The `sidecar` command. It reads a workload and its Services, and prints a patch. It never writes to the cluster.
import { Argument, Option } from "@commander-js/extra-typings";
import * as v from "valibot";
import { type Cluster, unlessForbidden } from "../../../shared/kube/cluster.ts";
import { matchesLabelQuery, matchesSelector } from "../../../shared/kube/labels.ts";
import { hasPodEnded, PODS, SERVICES, type Workload } from "../../../shared/kube/objects.ts";
import { DEFAULT_IMAGE } from "../../../shared/resources/agent-settings.ts";
import { isOpenShiftNamespace } from "../../../shared/resources/install/plan.ts";
import { assertImageName, readBundle } from "../../../shared/resources/install/pod.ts";
import { roleOf } from "../../../shared/resources/intercept/managed-objects.ts";
import { NETWORK_POLICIES } from "../../../shared/resources/intercept/network-policies.ts";
import { declaredSpec } from "../../../shared/resources/intercept/service-spec.ts";
import { readUndoRecord } from "../../../shared/resources/intercept/undo-record.ts";
import { NAMESPACES } from "../../../shared/resources/kinds.ts";
import { ROUTER_CONTAINER } from "../../../shared/resources/router/containers.ts";
import { planSidecar, type SelectingService, type SidecarPlan } from "../../../shared/resources/router/sidecar.ts";
import { getExisting, REPLICA_SETS, ROLLING_KINDS } from "../../../shared/resources/workload/workloads.ts";
import { UserError, usageError } from "../../../shared/util/errors.ts";
import { quoted } from "../../../shared/util/text.ts";
import { parsePortNumber, splitKindAndName } from "../../arguments.ts";
import { type CommandOptions, collect, defineCommand } from "../../command.ts";
import { findDaemon } from "../../connect/attach.ts";
import { kubeConfigForCommand } from "../../connect/connection-config.ts";
import { withKube } from "../../connect/resolve-config.ts";
import { print } from "../../output/print.ts";
import { note, warn } from "../../output/terminal.ts";
import { SIDECAR_FORMATS, sidecarText, waitingServices } from "../sidecar-text.ts";

const ARGUMENTS = [
  new Argument("<workload>", "the workload, as deployment/NAME, statefulset/NAME or daemonset/NAME"),
] as const;

const FLAGS = [
  new Option("--format <tool>", "the tool that will apply the patch")
    .choices(SIDECAR_FORMATS)
    .default("kubectl" as const),
  new Option("--port <number>", "a port of the pods, in place of those that may speak HTTP; repeatable").argParser(
    collect,
  ),
  new Option("--image <image>", "the Node image to run the router in"),
] as const;

const manifestCommand = defineCommand({
  description: "Print a patch that adds the router to a workload, for your team to commit",
  arguments: ARGUMENTS,
  flags: FLAGS,
  notes: "It changes nothing in the cluster. The comments at the top of the output say how to apply it.",
  examples: [
    "devtunnel sidecar manifest deployment/products -n shop > products-sidecar.yaml",
    "devtunnel sidecar manifest deployment/products --format kustomize",
    "devtunnel sidecar manifest statefulset/search --format helm --port 9200",
  ],
  run,
});

export const command = defineCommand({
  description: "Run the router as a sidecar, which needs no privilege",
  subcommands: { manifest: manifestCommand },
});

async function run(options: CommandOptions<typeof FLAGS, typeof ARGUMENTS>): Promise<void> {
  const { kind, name } = splitKindAndName(options.workload) ?? { kind: "deployment", name: options.workload };
  const resource = [...ROLLING_KINDS, REPLICA_SETS].find((each) => each.kind.toLowerCase() === kind);
  if (!resource || !/^[a-z0-9][a-z0-9.-]*$/.test(name)) {
    throw usageError(
      `${quoted(options.workload)} is not a workload that a patch can give a sidecar.`,
      "Write it as deployment/NAME, statefulset/NAME or daemonset/NAME.",
    );
  }
  const ports = (options.port ?? []).map((text) => {
    if (!/^\d+$/.test(text)) throw usageError(`--port ${quoted(text)} is not the number of a port.`);
    return parsePortNumber(text);
  });
  if (options.image !== undefined) assertImageName(options.image);

  await withKube(await kubeConfigForCommand(options, await findDaemon()), async ({ client, profile, target }) => {
    const { namespace } = target;
    const workload = await getExisting(client, resource, namespace, name);
    assertCanHaveSidecar(workload);
    const [services, home, code] = await Promise.all([
      servicesSelecting(client, workload),
      unlessForbidden(client.get(NAMESPACES, "", namespace)),
      readBundle("router"),
    ]);
    const present = workload.spec.template.spec.containers.find((each) => each.name === ROUTER_CONTAINER);
    const image = options.image ?? present?.image ?? profile.agent.image ?? DEFAULT_IMAGE;
    const plan = planSidecar({ workload, services, ports, code, image, openShift: isOpenShiftNamespace(home) });
    const text = sidecarText(options.format, { resource, workload }, plan);
    const waiting = waitingServices(plan);
    if (options.output !== "json") process.stdout.write(text);
    else await print(options, { format: options.format, ports: plan.ports, waitingServices: waiting, text }, () => []);

    if (waiting.length > 0)
      note(`This is step 1 of 2. Once it has rolled out, run this again for ${waiting.join(", ")}.`);
    if (services.length === 0)
      warn(`No Service selects ${name}, so only callers that dial the sidecar's port pass it.`);
    for (const policy of await policiesToChange(client, workload, plan)) warn(policy);
  });
}

function assertCanHaveSidecar({ metadata, spec }: Workload): void {
  if (spec.template.spec.hostNetwork) {
    throw new UserError(
      `${metadata.name} is on its node's network, where any program could act as its router's agent.`,
    );
  }
  const [owner] = metadata.ownerReferences;
  if (owner) warn(`The ${owner.kind} ${owner.name} owns ${metadata.name}, so the change belongs in that object.`);
}

async function servicesSelecting(
  cluster: Cluster,
  { metadata: { namespace }, spec }: Workload,
): Promise<SelectingService[]> {
  const [services, pods] = await Promise.all([
    cluster.list(SERVICES, { namespace }),
    cluster.list(PODS, { namespace }),
  ]);
  const serving = pods.filter((pod) => !hasPodEnded(pod) && !pod.metadata.deletionTimestamp);
  return services.flatMap((service) => {
    const { selector, ports } = declaredSpec(service, readUndoRecord(service));
    const selects = ({ labels }: { labels: Record<string, string> }): boolean => matchesLabelQuery(selector, labels);
    if (roleOf(service) || Object.keys(selector).length === 0 || !selects(spec.template.metadata)) return [];
    return { name: service.metadata.name, ports, pods: serving.filter(({ metadata }) => selects(metadata)) };
  });
}

const NumberedPort = v.object({ port: v.number(), endPort: v.optional(v.number()) });

/** Returns a warning for each of the namespace's policies that lets callers reach the application but not the sidecar. */
async function policiesToChange(cluster: Cluster, { metadata, spec }: Workload, plan: SidecarPlan): Promise<string[]> {
  const policies = (await unlessForbidden(cluster.list(NETWORK_POLICIES, { namespace: metadata.namespace }))) ?? [];
  const allows = (ports: unknown[], number: number): boolean =>
    ports.some((each) => v.is(NumberedPort, each) && number >= each.port && number <= (each.endPort ?? each.port));
  return policies.flatMap(({ metadata: { name }, spec: { podSelector, ingress, egress } }) => {
    const rules = [...(matchesSelector(podSelector, spec.template.metadata.labels) ? ingress : []), ...egress];
    return plan.ports
      .filter(({ application, own }) => rules.some(({ ports }) => allows(ports, application) && !allows(ports, own)))
      .map(
        ({ application, own }) =>
          `The NetworkPolicy ${name} allows port ${application} by number. Add ${own} to it first.`,
      );
  });
}
