import * as v from "valibot";
import type { Service } from "../../kube/objects.ts";
import { Via } from "../../protocol/tunnel/messages.ts";
import { UserError } from "../../util/errors.ts";

/**
 * The annotation on a diverted Service that holds all that is needed to restore it, or to take it over. By a mesh the
 * Service is left alone, and its entry has the annotation.
 */
export const UNDO_ANNOTATION = "devtunnel/undo";

/**
 * On the origin, which is made first and deleted last: a copy of the record. Callers are sent to the agent's ports
 * a little before and after the Service itself says so.
 */
export const UNDO_COPY_ANNOTATION = "devtunnel/undo-copy";

const UndoRecord = v.object({
  version: v.literal(1),
  /** The namespace of the one agent that owns the diversion. */
  agent: v.string(),
  via: Via,
  enabled: v.boolean(),
  selector: v.record(v.string(), v.string()),
  ports: v.array(
    v.object({
      name: v.string(),
      protocol: v.string(),
      targetPort: v.union([v.number(), v.string()]),
      /** Where the agent listens for it. */
      agentPort: v.number(),
    }),
  ),
});
export type UndoRecord = v.InferOutput<typeof UndoRecord>;

/** Throws for a record that this release cannot read: guessing could lose the Service's selector. */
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
