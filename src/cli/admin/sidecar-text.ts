// Writes a sidecar's plan as one file for kubectl, Kustomize or Helm. Each file begins by saying how to use it.
import {
  directPortName,
  type ServiceChange,
  SIDECAR_CODE_FILE,
  SIDECAR_CODE_LABELS,
  type SidecarPlan,
} from "../../shared/resources/router/sidecar.ts";
import { type FoundWorkload, workloadReference } from "../../shared/resources/workload/workloads.ts";
import { groupBy } from "../../shared/util/group-by.ts";
import { VERSION } from "../../shared/util/package.ts";
import { shellQuote } from "../output/text.ts";
import { yamlText } from "../output/yaml-text.ts";

export const SIDECAR_FORMATS = ["kubectl", "kustomize", "helm"] as const;
type SidecarFormat = (typeof SIDECAR_FORMATS)[number];

interface Patch {
  apiVersion: string;
  kind: string;
  metadata: { name: string };
  spec: object;
}

const WRITERS: Record<SidecarFormat, (found: FoundWorkload, plan: SidecarPlan) => string> = {
  kubectl: forKubectl,
  kustomize: forKustomize,
  helm: forHelm,
};

export function sidecarText(format: SidecarFormat, found: FoundWorkload, plan: SidecarPlan): string {
  return WRITERS[format](found, plan);
}

/** Names the Services that must not change until the sidecar has rolled out. */
export function waitingServices({ serviceChanges }: SidecarPlan): string[] {
  return [...new Set(serviceChanges.filter(({ isSafe }) => !isSafe).map(({ service }) => service))];
}

/** `kubectl patch` reads only a file's first document, and `kubectl apply` picks the second by its label. */
function forKubectl(found: FoundWorkload, plan: SidecarPlan): string {
  const { name, namespace } = found.workload.metadata;
  const file = `${name}-sidecar.yaml`;
  const selector = Object.entries(SIDECAR_CODE_LABELS).map((label) => label.join("="));
  const usage = [
    `Save this as ${file}, and run these commands. To keep the change, merge the patches into your manifests,`,
    "and add the ConfigMap to them.",
    `  kubectl apply -n ${namespace} -f ${file} -l ${selector}`,
    `  kubectl patch -n ${namespace} ${workloadReference(found)} --patch-file ${file}`,
    ...servicePatches(plan).map(
      ({ name, spec }) => `  kubectl patch -n ${namespace} service/${name} -p ${shellQuote(JSON.stringify({ spec }))}`,
    ),
  ];
  const documents = [workloadPatch(found, plan.patch), configMapOf(plan, namespace)];
  return asComment(introduction(found, plan, usage)) + documents.map(yamlText).join("---\n");
}

function forKustomize(found: FoundWorkload, plan: SidecarPlan): string {
  const { name, namespace } = found.workload.metadata;
  const usage = [
    `Save this as ${name}-sidecar/kustomization.yaml, and add this to your own kustomization.yaml:`,
    `  components: [${name}-sidecar]`,
    "Each port is patched twice, because Kustomize tells a port that states its protocol from one that does not.",
  ];
  // Kustomize ignores the patch of a port unless it and the manifest both give the protocol, or both leave it out.
  const withProtocol = { protocol: "TCP" };
  const containers = [...groupBy(plan.ports, ({ container }) => container)].map(([name, ports]) => ({
    name,
    ports: ports.map((port) => ({ containerPort: port.application, name: directPortName(port), ...withProtocol })),
  }));
  const services = [...servicePatches(plan, withProtocol), ...servicePatches(plan)];
  const patches = [
    workloadPatch(found, { template: { spec: { containers } } }),
    workloadPatch(found, plan.patch),
    ...services.map(({ name, spec }) => ({ apiVersion: "v1", kind: "Service", metadata: { name }, spec })),
  ];
  const component = {
    apiVersion: "kustomize.config.k8s.io/v1alpha1",
    kind: "Component",
    // A target matches whether or not the team's manifests name their namespace.
    patches: patches.map((patch) => ({
      target: { kind: patch.kind, name: patch.metadata.name },
      patch: yamlText(patch),
    })),
    configMapGenerator: [
      {
        name: plan.configMap.name,
        namespace,
        options: { disableNameSuffixHash: true, labels: SIDECAR_CODE_LABELS },
        literals: [`${SIDECAR_CODE_FILE}=${plan.configMap.script}`],
      },
    ],
  };
  return asComment(introduction(found, plan, usage)) + yamlText(component);
}

/** A chart cannot patch its own templates, so this defines the new parts, and lists the edits that use them. */
function forHelm(found: FoundWorkload, plan: SidecarPlan): string {
  const { name } = found.workload.metadata;
  const templateName = (part: string): string => `"devtunnel.${name}.${part}"`;
  const include = (part: string): string => `{{- include ${templateName(part)} . | nindent 8 }}`;
  const define = (part: string, item: object): string =>
    `{{- define ${templateName(part)} -}}\n${yamlText([item])}{{- end }}\n`;
  const usage = [
    `Save this in your chart as templates/${name}-sidecar.yaml, and make these edits in the same commit.`,
    "Set each nindent to the indentation of that list's dashes.",
    `  At the end of the pod's containers, add: ${include("container")}`,
    `  In the pod's volumes, add: ${include("volume")}`,
    ...plan.ports.map(
      (port) =>
        `  In the container ${port.container}, rename or declare the containerPort ${port.application}, with the name: ${directPortName(port)}`,
    ),
    ...plan.directCalls.map(
      ({ container, path, port }) => `  In the container ${container}, set ${path.join(".")}.port to: ${port}`,
    ),
    ...safeChanges(plan).map(
      ({ service, port, targetPort }) =>
        `  In the Service ${service}, set the targetPort of port ${port} to: ${targetPort}`,
    ),
  ];
  return [
    `{{- /*\n${introduction(found, plan, usage).join("\n")}\n*/ -}}\n`,
    define("container", plan.container),
    define("volume", plan.volume),
    yamlText(configMapOf(plan, "{{ .Release.Namespace }}")),
  ].join("");
}

function introduction(found: FoundWorkload, plan: SidecarPlan, usage: string[]): string[] {
  const waiting = waitingServices(plan);
  const order =
    waiting.length > 0
      ? [
          `This is step 1 of 2. A targetPort of ${waiting.join(", ")} must not change yet, because doing so before every pod`,
          "has the new port would fail everyone's requests. When the rollout has finished, run the same",
          "`devtunnel sidecar manifest` again. Its output replaces this file, and includes the Service's change.",
        ]
      : [
          "A Service finds the port by its name, which old and new pods both have, so the changes are safe in any order.",
        ];
  const removal = plan.serviceChanges.some(({ isSafe }) => isSafe)
    ? ["Before you remove the sidecar or roll back past it, set each targetPort back to the application's number."]
    : [];
  return [
    `Adds devtunnel's router (version ${VERSION}) to ${workloadReference(found)} as a sidecar. It sends the requests that carry a`,
    "developer's key to that developer, and all others to the application. Probes go straight to the application.",
    ...plan.ports.map(({ name, own, application }) => `  ${name}: port ${own} of the router, then port ${application}`),
    "",
    ...usage,
    "",
    ...order,
    ...removal,
    `If a NetworkPolicy allows these pods' ports by number, first let it allow ${plan.ports.map(({ own }) => own).join(", ")} too.`,
    "The application will see requests come from its own pod's address. A caller that dials the application's port on the",
    "pod's address, as through a headless Service, does not pass the router.",
  ];
}

function asComment(lines: string[]): string {
  return lines.map((line) => `${`# ${line}`.trimEnd()}\n`).join("");
}

function workloadPatch({ resource, workload }: FoundWorkload, spec: object): Patch {
  return {
    apiVersion: resource.apiVersion,
    kind: resource.kind,
    metadata: { name: workload.metadata.name },
    spec,
  };
}

function safeChanges({ serviceChanges }: SidecarPlan): ServiceChange[] {
  return serviceChanges.filter(({ isSafe }) => isSafe);
}

function servicePatches(plan: SidecarPlan, moreFields: object = {}): { name: string; spec: object }[] {
  return [...groupBy(safeChanges(plan), ({ service }) => service)].map(([name, changes]) => ({
    name,
    spec: { ports: changes.map(({ port, targetPort }) => ({ port, targetPort, ...moreFields })) },
  }));
}

function configMapOf({ configMap: { name, script } }: SidecarPlan, namespace: string): object {
  const metadata = { name, namespace, labels: SIDECAR_CODE_LABELS };
  return { apiVersion: "v1", kind: "ConfigMap", metadata, data: { [SIDECAR_CODE_FILE]: script } };
}
