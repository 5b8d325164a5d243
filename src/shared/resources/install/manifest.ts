import { type Exposure, GATEWAY_PORT, servesTls } from "../../gateway/pod-settings.ts";
import { AGENT_TOKENS, RELAY_TOKENS } from "../../gateway/tokens/token-config-map.ts";
import { AGENT_NAME, ROLE_LABEL, SHARED_AGENT_NAMESPACE } from "../../kube/agent-constants.ts";
import { DEPLOYMENTS } from "../../kube/objects.ts";
import { GATEWAY_PATHS } from "../../protocol/gateway/api.ts";
import { VERSION } from "../../util/package.ts";
import { type AgentScope, agentRoles, formatScope, normalizeScope } from "../agent-scope.ts";
import { exposureInPod, exposureObjects, isOpenShiftRoute } from "../exposed-url.ts";
import {
  CONFIG_MAPS,
  type DesiredObject,
  desiredObject,
  type Installation,
  NAMESPACES,
  type ResourceRef,
  ROLE_BINDINGS,
  ROLES,
  roleBindingContent,
  SERVICE_ACCOUNTS,
} from "../kinds.ts";
import { agentExposureObjects, type ExposureSettings } from "./agent-exposure.ts";
import { AGENT_LABELS, agentDeploymentSpec, VERSION_ANNOTATION } from "./deployment.ts";
import { agentRules, ownBindingRule, type PolicyRule, tokensRule } from "./permissions.ts";
import { DEFAULT_IMAGE, nodePodSpec, packAgentCode, packRelayCode, RELAY_COMMAND } from "./pod.ts";

/** On the ServiceAccount, which is made first and removed last: it says where the agent's roles are. */
export const SCOPE_ANNOTATION = "devtunnel/namespaces";

interface ManifestOptions extends ExposureSettings {
  /** Where the agent lives; see `agentHome`. */
  namespace: string;
  /** What it serves. By default, where it lives. */
  namespaces?: AgentScope | undefined;
  image?: string | undefined;
  slices: boolean;
  meshes?: PolicyRule[] | undefined;
  code: string;
  relayToken?: string | undefined;
  openShift?: boolean | undefined;
}

/** The agent as objects for `kubectl apply`. */
export function agentManifest(options: ManifestOptions): object[] {
  return desiredAgentObjects(options).map(({ body }) => body);
}

/** In the order in which they are made: each needs only those before it. */
export function desiredAgentObjects(options: ManifestOptions): DesiredObject[] {
  const { namespace, slices, exposure, relay, image = DEFAULT_IMAGE } = options;
  const openShift = options.openShift || isOpenShiftRoute(exposure);
  const scope = normalizeScope(namespace, options.namespaces);
  const agent = agentInstallation(namespace);
  const object = (ref: ResourceRef, content: object, annotations?: Record<string, string>): DesiredObject =>
    desiredObject({ ...ref, labels: agent.labels }, content, annotations);
  const { hash, ...files } = packAgentCode(options.code);
  const configMap = `${AGENT_NAME}-${hash}`;
  const ownNamespace = namespace === SHARED_AGENT_NAMESPACE;
  const atHome = exposure ? [tokensRule(AGENT_TOKENS)] : [];
  return [
    ...(ownNamespace ? [object({ resource: NAMESPACES, namespace: "", name: namespace }, {})] : []),
    object({ resource: SERVICE_ACCOUNTS, namespace, name: AGENT_NAME }, {}, { [SCOPE_ANNOTATION]: formatScope(scope) }),
    ...agentRoles(namespace, scope).flatMap(({ role, binding }) => [
      object(role, {
        rules: [...agentRules(options), ...(role.namespace === namespace ? atHome : [ownBindingRule(binding)])],
      }),
      object(binding, roleBindingContent(role, agent)),
    ]),
    ...agentExposureObjects(agent, options, options.relayToken),
    object({ resource: CONFIG_MAPS, namespace, name: configMap }, { immutable: true, ...files }),
    object(
      { resource: DEPLOYMENTS, namespace, name: AGENT_NAME },
      { spec: agentDeploymentSpec({ scope, image, slices, configMap, openShift, exposure, relay }) },
      { [VERSION_ANNOTATION]: VERSION },
    ),
  ];
}

export function agentInstallation(namespace: string): Installation {
  return { name: AGENT_NAME, namespace, labels: AGENT_LABELS };
}

export const RELAY_NAME = "devtunnel-relay";
/** Where a relay lives unless told otherwise. */
export const RELAY_NAMESPACE = SHARED_AGENT_NAMESPACE;

const RELAY_LABELS = { [ROLE_LABEL]: "relay" };
const RELAY_GRACE_SECONDS = 5;

interface RelayManifestOptions {
  namespace: string;
  exposure: Exposure;
  image?: string | undefined;
  code: string;
}

/** The relay as objects for `kubectl apply`. It may read its own tokens, and nothing else. */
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
    // A laptop and its agent must meet in one process.
    replicas: 1,
    selector: { matchLabels: RELAY_LABELS },
    template: { metadata: { labels: RELAY_LABELS }, spec: pod },
  };
  const role = { ...relay, resource: ROLES };
  // Without labels, since an agent's manifest may declare the same Namespace.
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
