import * as v from "valibot";
import type { Service } from "../../kube/objects.ts";
import { Via } from "../../protocol/tunnel/messages.ts";
import { UserError } from "../../util/errors.ts";

/**
 * The annotation on a diverted Service that holds all that is needed to restore it, or for a new agent pod to take it
 * over. When diverting by a mesh, the Service is not changed, and its entry Service has this annotation.
 */
export const UNDO_ANNOTATION = "devtunnel/undo";

/**
 * Holds a copy of the record on the origin Service, which is made first and deleted last. A new agent pod needs it
 * because callers may be sent to the agent's ports shortly before and after the Service itself has the record.
 */
export const UNDO_COPY_ANNOTATION = "devtunnel/undo-copy";

const UndoRecord = v.object({
  version: v.literal(1),
  /** The namespace of the one agent that owns the diversion. */
  agent: v.string(),
  via: Via,
  enabled: v.boolean(),
  /** The Service's selector before it was diverted. */
  selector: v.record(v.string(), v.string()),
  ports: v.array(
    v.object({
      name: v.string(),
      protocol: v.string(),
      targetPort: v.union([v.number(), v.string()]),
      /** The port on which the agent listens for this Service port. */
      agentPort: v.number(),
    }),
  ),
});
export type UndoRecord = v.InferOutput<typeof UndoRecord>;

/**
 * Reads a Service's undo record, if it has one. Throws if this release cannot parse it, because a guess could lose the
 * Service's selector.
 */
export function readUndoRecord({ metadata }: Service, annotation: string = UNDO_ANNOTATION): UndoRecord | undefined {
  const text = metadata.annotations[annotation];
  if (text === undefined) return undefined;
  try {
    return v.parse(UndoRecord, JSON.parse(text));
  } catch (cause) {
    throw new UserError(
      `The annotation ${annotation} of the Service ${metadata.name}.${metadata.namespace} is damaged, or from a newer devtunnel.`,
      { hint: "Upgrade devtunnel, or remove the annotation and apply the Service again.", cause },
    );
  }
}
