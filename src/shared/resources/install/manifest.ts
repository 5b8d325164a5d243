import { AGENT_TOKENS } from "../../gateway/tokens/token-config-map.ts";
import { AGENT_NAME, SHARED_AGENT_NAMESPACE } from "../../kube/agent-pod.ts";
import { DEPLOYMENTS } from "../../kube/objects.ts";
import { VERSION } from "../../util/package.ts";
import { packCode } from "./code.ts";
import { AGENT_LABELS, deploymentSpec, VERSION_ANNOTATION } from "./deployment.ts";
import { type Entrances, entranceObjects } from "./entrances.ts";
import { isRoute } from "./exposure.ts";
import { DEFAULT_IMAGE } from "./pod.ts";
import {
  ACCOUNTS,
  bindingOf,
  CONFIG_MAPS,
  NAMESPACES,
  type Owner,
  objectOf,
  type Ref,
  type Wanted,
} from "./resources.ts";
import { agentRules, ownBindingRule, type PolicyRule, tokensRule } from "./rights.ts";
import { type AgentScope, formatScope, grantsOf, normalScope } from "./scope.ts";

/** On the ServiceAccount, which is made first and removed last: it says where the agent's roles are. */
export const SCOPE_ANNOTATION = "devtunnel/namespaces";

interface ManifestOptions extends Entrances {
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
  return agentObjects(options).map(({ body }) => body);
}

/** In the order in which they are made: each needs only those before it. */
export function agentObjects(options: ManifestOptions): Wanted[] {
  const { namespace, slices, exposure, relay, image = DEFAULT_IMAGE } = options;
  const openShift = options.openShift || isRoute(exposure);
  const scope = normalScope(namespace, options.namespaces);
  const agent = agentIn(namespace);
  const object = (ref: Ref, content: object, annotations?: Record<string, string>): Wanted =>
    objectOf({ ...ref, labels: agent.labels }, content, annotations);
  const { hash, ...files } = packCode(options.code);
  const configMap = `${AGENT_NAME}-${hash}`;
  const ownNamespace = namespace === SHARED_AGENT_NAMESPACE;
  const atHome = exposure ? [tokensRule(AGENT_TOKENS)] : [];
  return [
    ...(ownNamespace ? [object({ resource: NAMESPACES, namespace: "", name: namespace }, {})] : []),
    object({ resource: ACCOUNTS, namespace, name: AGENT_NAME }, {}, { [SCOPE_ANNOTATION]: formatScope(scope) }),
    ...grantsOf(namespace, scope).flatMap(({ role, binding }) => [
      object(role, {
        rules: [...agentRules(options), ...(role.namespace === namespace ? atHome : [ownBindingRule(binding)])],
      }),
      object(binding, bindingOf(role, agent)),
    ]),
    ...entranceObjects(agent, options, options.relayToken),
    object({ resource: CONFIG_MAPS, namespace, name: configMap }, { immutable: true, ...files }),
    object(
      { resource: DEPLOYMENTS, namespace, name: AGENT_NAME },
      { spec: deploymentSpec({ scope, image, slices, configMap, openShift, exposure, relay }) },
      { [VERSION_ANNOTATION]: VERSION },
    ),
  ];
}

export function agentIn(namespace: string): Owner {
  return { name: AGENT_NAME, namespace, labels: AGENT_LABELS };
}
