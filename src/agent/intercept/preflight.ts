import * as v from "valibot";
import { type Cluster, hasStatus, unlessForbidden } from "../../shared/kube/cluster.ts";
import { ENDPOINT_SLICES, KubeObject, type Resource, type Service } from "../../shared/kube/objects.ts";
import { accessTo } from "../../shared/kube/paths.ts";
import { type DivertRequest, isMesh, type MeshVia, type Via } from "../../shared/protocol/tunnel/messages.ts";
import { MESH_KINDS } from "../../shared/resources/intercept/mesh/mesh.ts";
import { declaredSpec } from "../../shared/resources/intercept/service-spec.ts";
import type { UndoRecord } from "../../shared/resources/intercept/undo-record.ts";
import { INGRESSES } from "../../shared/resources/kinds.ts";
import { logIgnored } from "../../shared/util/debug-log.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { AgentContext } from "../context.ts";
import { routerOutlook } from "../router/preflight.ts";
import type { ServiceBackends } from "./backends.ts";
import { findPreflightIssues, issuesForMeshStrategy, routersOnlyIssue } from "./preflight-issues.ts";

/** The strategy by which a Service is to be diverted, and what the user said about it. */
export interface StrategyChoice {
  via: Via;
  /** True if the user passed `--via`. The agent then never switches to another strategy by itself. */
  viaIsExplicit: boolean;
  force: boolean;
  /** Set if the agent fell back to changing the Service. It says why the pods cannot have routers. */
  whyNoRouters?: UserError | undefined;
}

const Backend = v.looseObject({ service: v.optional(v.looseObject({ name: v.string() })) });
const Paths = v.looseObject({ paths: v.array(v.looseObject({ backend: Backend })) });
const Ingress = v.looseObject({
  ...KubeObject.entries,
  spec: v.looseObject({
    defaultBackend: v.optional(Backend),
    rules: v.nullish(v.array(v.looseObject({ http: v.optional(Paths) })), () => []),
  }),
});
const READ_INGRESSES: Resource<v.InferOutput<typeof Ingress>> = { ...INGRESSES, schema: Ingress };

/**
 * Throws unless the Service can be diverted without affecting its other callers. Without `--via`, it chooses the safest
 * strategy that will work: routers that are already there, Istio's routes for pods in Istio, attaching routers, and only
 * then a change to the Service. `routerFailure` is given when attaching has just been tried, and has failed.
 */
export async function preflight(
  context: AgentContext,
  cache: ClusterCache,
  service: Service,
  request: DivertRequest,
  backends: ServiceBackends,
  routerFailure?: UserError,
): Promise<StrategyChoice> {
  const { via: requested, force } = request;
  const record = backends.undoRecordOf(service);
  if (record && record.agent !== context.pod.namespace) throw divertedByOtherAgentError(service, record);
  const declared = declaredSpec(service, record);
  const choice = (via: Via): StrategyChoice => ({ via, viaIsExplicit: requested !== undefined, force });

  /** Checks a strategy that sends callers to the agent's own pod. */
  async function check(wanted: Via | undefined): Promise<StrategyChoice> {
    const unsupported = routersOnlyIssue(service, declared);
    if (unsupported) throw new UserError(unsupported.message, { hint: unsupported.hint });
    const [via, issues] = await Promise.all([
      chooseStrategy(context, service, wanted),
      findPreflightIssues(context, service, declared, backends),
    ]);
    const issue = (isMesh(via) ? issuesForMeshStrategy(issues) : issues).find(
      ({ canBeForced }) => !(canBeForced && force),
    );
    if (issue) throw new UserError(issue.message, { hint: issue.hint });
    return choice(via);
  }

  async function fallBack(why: UserError): Promise<StrategyChoice> {
    const fallback = await check(undefined).catch((error: unknown) => {
      if (!(error instanceof UserError)) throw error;
      throw new UserError(`${error.message} ${why.message}`, {
        hint: [why.hint, error.hint].filter(Boolean).join(" Or: "),
      });
    });
    return { ...fallback, whyNoRouters: why };
  }

  if (requested !== "pod" && (requested || !context.pods)) return check(requested);
  if (routerFailure) return fallBack(routerFailure);
  const outlook = await routerOutlook(context, cache, service, declared, force);
  if (outlook.routers !== "impossible") return choice("pod");
  if (requested) throw outlook.why;
  if (outlook.mesh === "Istio") {
    const byIstio = await check("istio").catch((error: unknown) => logIgnored("checking Istio's routes", error));
    if (byIstio) return byIstio;
  }
  return fallBack(outlook.why);
}

export function divertedByOtherAgentError({ metadata }: Service, { agent }: UndoRecord): UserError {
  return new UserError(`The agent in the namespace ${agent} has already diverted ${metadata.name}.`, {
    hint: `Use that agent (agent.namespace: ${agent} in your profile), or run \`devtunnel cleanup\` if it is gone.`,
  });
}

export function mayWriteSlices(cluster: Cluster, namespace: string): Promise<boolean> {
  return cluster.can(accessTo("create", ENDPOINT_SLICES, namespace));
}

/** Whether an Ingress or a load balancer leads to the Service. If the agent may not list Ingresses, it assumes so. */
export async function isBehindIngress(cluster: Cluster, { metadata, spec }: Service): Promise<boolean> {
  if (spec.type === "LoadBalancer") return true;
  const ingresses = await unlessForbidden(cluster.list(READ_INGRESSES, { namespace: metadata.namespace }));
  if (!ingresses) return true;
  return ingresses
    .flatMap(({ spec }) => [
      spec.defaultBackend,
      ...spec.rules.flatMap(({ http }) => http?.paths ?? []).map((path) => path.backend),
    ])
    .some((backend) => backend?.service?.name === metadata.name);
}

async function chooseStrategy(
  { cluster, pod }: AgentContext,
  service: Service,
  requested: Via | undefined,
): Promise<Via> {
  const { name, namespace } = service.metadata;
  if (isMesh(requested)) return requireMeshKind(cluster, requested, namespace).then(() => requested);
  const isLocal = namespace === pod.namespace;
  if ((requested ?? (isLocal ? "selector" : "slices")) === "selector") {
    if (isLocal) return "selector";
    throw new UserError(`A selector of ${name} cannot reach the agent, which is in the namespace ${pod.namespace}.`, {
      hint: "Use --via slices.",
    });
  }
  if (!(await mayWriteSlices(cluster, namespace))) {
    throw new UserError(
      `Diverting by slices needs the agent to create endpointslices in ${namespace}, and it may not.`,
      { hint: "Someone who has that permission must run `devtunnel agent install`." },
    );
  }
  if (requested === undefined && (await isBehindIngress(cluster, service))) {
    throw new UserError(
      `${name} is behind an Ingress or a load balancer, and some of those see no pods in a Service diverted by slices.`,
      { hint: `Add --via slices if yours reads EndpointSlices, or use an agent in ${namespace}.` },
    );
  }
  return "slices";
}

const MESH_VERBS = ["list", "watch", "create", "patch", "delete"];

/** Throws unless the cluster has this mesh's route resource, and the agent has permission to manage it. */
async function requireMeshKind(cluster: Cluster, via: MeshVia, namespace: string): Promise<void> {
  const { resource, product } = MESH_KINDS[via];
  const allowed = await Promise.all(MESH_VERBS.map((verb) => cluster.can(accessTo(verb, resource, namespace))));
  const missing = MESH_VERBS.filter((_, index) => !allowed[index]);
  if (missing.length > 0) {
    throw new UserError(
      `--via ${via} needs the agent to ${missing.join(", ")} ${resource.plural} in ${namespace}, and it may not.`,
      { hint: "Someone who has those permissions must run `devtunnel agent install`." },
    );
  }
  await cluster.list(resource, { namespace }).catch((error: unknown) => {
    if (!hasStatus(error, 404)) throw error;
    throw new UserError(
      `--via ${via} needs the kind ${resource.kind} (${resource.apiVersion}), which this cluster lacks.`,
      { hint: `It comes with ${product}. Without a mesh, leave out --via.` },
    );
  });
}
