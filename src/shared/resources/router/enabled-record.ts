// Remembers that `devtunnel enable` keeps routers in a Service's pods, so that the next agent pod does so too. The
// record is an annotation on a headless Service without a selector, as a sandbox's is (see protocol/sandbox/record.ts).
// It routes nothing, and Kubernetes deletes it with the Service that it is about.
import * as v from "valibot";
import { OWNING_AGENT_LABEL, ROLE_LABEL } from "../../kube/agent-constants.ts";
import type { Service } from "../../kube/objects.ts";
import { KubeName } from "../../protocol/tunnel/fields.ts";
import { managedName, ownerReference } from "../intercept/managed-objects.ts";

export const ENABLED_ROLE = "enabled";
const ANNOTATION = "devtunnel/enabled";

const EnabledRecord = v.object({ version: v.literal(1), service: KubeName, force: v.boolean() });
type EnabledRecord = v.InferOutput<typeof EnabledRecord>;

export function enabledRecordName(service: string): string {
  return managedName(service, ENABLED_ROLE);
}

/** `agent` is the namespace of the agent that acts on the record. */
export function enabledRecordService(service: Service, agent: string, force: boolean): object {
  const record: EnabledRecord = { version: 1, service: service.metadata.name, force };
  return {
    metadata: {
      name: enabledRecordName(record.service),
      labels: { [ROLE_LABEL]: ENABLED_ROLE, [OWNING_AGENT_LABEL]: agent },
      annotations: { [ANNOTATION]: JSON.stringify(record) },
      ownerReferences: [ownerReference(service)],
    },
    spec: { clusterIP: "None" },
  };
}

/** Reads the record, if this Service holds one for the agent in the namespace `agent`. */
export function readEnabledRecord({ metadata }: Service, agent: string): EnabledRecord | undefined {
  if (metadata.labels[ROLE_LABEL] !== ENABLED_ROLE || metadata.labels[OWNING_AGENT_LABEL] !== agent) return undefined;
  const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), EnabledRecord), metadata.annotations[ANNOTATION]);
  return parsed.success ? parsed.output : undefined;
}
