import { type Exposure, GATEWAY_PORT, servesTls } from "../../gateway/pod-settings.ts";
import { RELAY_TOKENS } from "../../gateway/tokens/token-config-map.ts";
import { ROLE_LABEL, SHARED_AGENT_NAMESPACE } from "../../kube/agent-constants.ts";
import { DEPLOYMENTS } from "../../kube/objects.ts";
import { GATEWAY_PATHS } from "../../protocol/gateway/api.ts";
import { VERSION } from "../../util/package.ts";
import { packRelayCode, RELAY_COMMAND } from "./code.ts";
import { VERSION_ANNOTATION } from "./deployment.ts";
import { exposureInPod, exposureObjects, isOpenShiftRoute } from "../exposed-url.ts";
import { DEFAULT_IMAGE, nodePodSpec } from "./pod.ts";
import {
  CONFIG_MAPS,
  desiredObject,
  NAMESPACES,
  ROLE_BINDINGS,
  ROLES,
  roleBindingContent,
  SERVICE_ACCOUNTS,
} from "../kinds.ts";
import { tokensRule } from "./permissions.ts";
import { normalizeScope } from "../agent-scope.ts";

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
