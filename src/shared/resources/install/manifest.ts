import { AGENT_TOKENS } from "../../gateway/tokens/token-config-map.ts";
import { AGENT_NAME, SHARED_AGENT_NAMESPACE } from "../../kube/agent-constants.ts";
import { DEPLOYMENTS } from "../../kube/objects.ts";
import { VERSION } from "../../util/package.ts";
import { packAgentCode } from "./code.ts";
import { AGENT_LABELS, agentDeploymentSpec, VERSION_ANNOTATION } from "./deployment.ts";
import { agentExposureObjects, type ExposureSettings } from "./agent-exposure.ts";
import { isOpenShiftRoute } from "../exposed-url.ts";
import { DEFAULT_IMAGE } from "./pod.ts";
import {
  CONFIG_MAPS,
  type DesiredObject,
  desiredObject,
  type Installation,
  NAMESPACES,
  type ResourceRef,
  roleBindingContent,
  SERVICE_ACCOUNTS,
} from "../kinds.ts";
import { agentRules, ownBindingRule, type PolicyRule, tokensRule } from "./permissions.ts";
import { type AgentScope, agentRoles, formatScope, normalizeScope } from "../agent-scope.ts";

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
