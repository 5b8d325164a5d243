// Builds the Kubernetes objects of the agent and of the relay. Nothing here reads or writes the cluster.

import { type Exposure, GATEWAY_PORT, servesTls } from "../../gateway/pod-settings.ts";
import { AGENT_TOKENS, RELAY_TOKENS } from "../../gateway/tokens/config-map-watch.ts";
import { AGENT_NAME, ROLE_LABEL, SHARED_AGENT_NAMESPACE } from "../../kube/agent-constants.ts";
import { DEPLOYMENTS } from "../../kube/objects.ts";
import { GATEWAY_PATHS } from "../../protocol/gateway/api.ts";
import { VERSION } from "../../util/package.ts";
import { type AgentScope, DEFAULT_IMAGE, formatScope } from "../agent-settings.ts";
import { CONFIG_MAPS, NAMESPACES, ROLE_BINDINGS, ROLES, SERVICE_ACCOUNTS } from "../kinds.ts";
import { agentExposureObjects, type ExposureSettings } from "./agent-exposure.ts";
import { AGENT_LABELS, agentDeploymentSpec, VERSION_ANNOTATION } from "./deployment.ts";
import { exposureInPod, exposureObjects, isOpenShiftRoute } from "./exposure.ts";
import { normalizeScope } from "./namespaces.ts";
import {
  type DesiredObject,
  desiredObject,
  type Installation,
  type ResourceRef,
  roleBindingContent,
} from "./objects.ts";
import { agentRoles, agentRules, ownBindingRule, type PolicyRule, routerAccessOf, tokensRule } from "./permissions.ts";
import { nodePodSpec, packAgentCode, packRelayCode, RELAY_COMMAND } from "./pod.ts";

/**
 * Records the agent's namespaces on its ServiceAccount, which is created first and deleted last. An uninstall can then
 * find the agent's roles even when the Deployment is already gone.
 */
export const SCOPE_ANNOTATION = "devtunnel/namespaces";

interface ManifestOptions extends ExposureSettings {
  /** The namespace that the agent runs in; see `chooseAgentNamespace`. */
  namespace: string;
  /** The namespaces that it serves. The default is the one that it runs in. */
  namespaces?: AgentScope | undefined;
  image?: string | undefined;
  nftImage?: string | undefined;
  /** Only records the user's choice for later installs. The permission itself is in `optionalRules`. */
  attach?: boolean | undefined;
  slices: boolean;
  optionalRules?: PolicyRule[] | undefined;
  code: string;
  relayToken?: string | undefined;
  openShift?: boolean | undefined;
}

/** Builds the agent's objects for `kubectl apply`. */
export function agentManifest(options: ManifestOptions): object[] {
  return desiredAgentObjects(options).map(({ body }) => body);
}

/** Builds the agent's objects in the order in which to create them: each depends only on those before it. */
export function desiredAgentObjects(options: ManifestOptions): DesiredObject[] {
  const { namespace, slices, exposure, relay, image = DEFAULT_IMAGE, nftImage, attach = true } = options;
  const routers = routerAccessOf(agentRules(options));
  const openShift = options.openShift || isOpenShiftRoute(exposure);
  const scope = normalizeScope(namespace, options.namespaces);
  const agent = agentInstallation(namespace);
  const object = (ref: ResourceRef, content: object, annotations?: Record<string, string>): DesiredObject =>
    desiredObject({ ...ref, labels: agent.labels }, content, annotations);
  const { hash, ...files } = packAgentCode(options.code);
  const configMap = `${AGENT_NAME}-${hash}`;
  const ownNamespace = namespace === SHARED_AGENT_NAMESPACE;
  const tokenRules = exposure ? [tokensRule(AGENT_TOKENS)] : [];
  return [
    ...(ownNamespace ? [object({ resource: NAMESPACES, namespace: "", name: namespace }, {})] : []),
    object({ resource: SERVICE_ACCOUNTS, namespace, name: AGENT_NAME }, {}, { [SCOPE_ANNOTATION]: formatScope(scope) }),
    ...agentRoles(namespace, scope).flatMap(({ role, binding }) => [
      object(role, {
        rules: [...agentRules(options), ...(role.namespace === namespace ? tokenRules : [ownBindingRule(binding)])],
      }),
      object(binding, roleBindingContent(role, agent)),
    ]),
    ...agentExposureObjects(agent, options, options.relayToken),
    object({ resource: CONFIG_MAPS, namespace, name: configMap }, { immutable: true, ...files }),
    object(
      { resource: DEPLOYMENTS, namespace, name: AGENT_NAME },
      {
        spec: agentDeploymentSpec({
          scope,
          image,
          nftImage,
          attach,
          routers,
          slices,
          configMap,
          openShift,
          exposure,
          relay,
        }),
      },
      { [VERSION_ANNOTATION]: VERSION },
    ),
  ];
}

export function agentInstallation(namespace: string): Installation {
  return { name: AGENT_NAME, namespace, labels: AGENT_LABELS };
}

export const RELAY_NAME = "devtunnel-relay";
/** The relay's default namespace. */
export const RELAY_NAMESPACE = SHARED_AGENT_NAMESPACE;

const RELAY_LABELS = { [ROLE_LABEL]: "relay" };
const RELAY_GRACE_SECONDS = 5;

interface RelayManifestOptions {
  namespace: string;
  exposure: Exposure;
  image?: string | undefined;
  code: string;
}

/** Builds the relay's objects for `kubectl apply`. The relay may read its own ConfigMap of tokens, and nothing else. */
export function relayManifest({ namespace, exposure, image = DEFAULT_IMAGE, code }: RelayManifestOptions): object[] {
  normalizeScope(namespace);
  const relay = { name: RELAY_NAME, namespace, labels: RELAY_LABELS };
  const { hash, ...files } = packRelayCode(code);
  const configMap = `${RELAY_NAME}-${hash}`;
  const { env, secrets } = exposureInPod(exposure);
  const httpGet = { path: GATEWAY_PATHS.health, port: GATEWAY_PORT, scheme: servesTls(exposure) ? "HTTPS" : "HTTP" };
  const readinessProbe = { httpGet, periodSeconds: 2, timeoutSeconds: 5 };
  const pod = nodePodSpec({
    account: RELAY_NAME,
    graceSeconds: RELAY_GRACE_SECONDS,
    configMap,
    secrets,
    container: { name: "relay", image, command: RELAY_COMMAND, env, readinessProbe },
    openShift: isOpenShiftRoute(exposure),
  });
  const deployment = {
    // A relay cannot be scaled, because a laptop and its agent must connect to the same process.
    replicas: 1,
    selector: { matchLabels: RELAY_LABELS },
    template: { metadata: { labels: RELAY_LABELS }, spec: pod },
  };
  const role = { ...relay, resource: ROLES };
  // The Namespace gets no labels, because an agent's manifest may declare the same one.
  const home = desiredObject({ resource: NAMESPACES, namespace: "", name: namespace }, {});
  return [
    ...(namespace === RELAY_NAMESPACE ? [home] : []),
    desiredObject({ ...relay, resource: SERVICE_ACCOUNTS }, {}),
    desiredObject(role, { rules: [tokensRule(RELAY_TOKENS)] }),
    desiredObject({ ...relay, resource: ROLE_BINDINGS }, roleBindingContent(role, relay)),
    desiredObject({ ...relay, resource: CONFIG_MAPS, name: configMap }, { immutable: true, ...files }),
    ...exposureObjects(relay, exposure),
    desiredObject({ ...relay, resource: DEPLOYMENTS }, { spec: deployment }, { [VERSION_ANNOTATION]: VERSION }),
  ].map(({ body }) => body);
}
