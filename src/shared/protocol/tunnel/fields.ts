// Field schemas that the tunnel's messages share with those of other features.
import * as v from "valibot";

/** Text that is shown to people. It may hold no control characters, which could drive another user's terminal. */
export const DisplayText = v.pipe(
  v.string(),
  v.maxLength(300),
  v.regex(/^\P{C}*$/u, "control characters are not allowed"),
);
/** The id that a laptop chooses for a route or a tap. */
export const ClientId = v.pipe(v.string(), v.regex(/^[\w-]{1,64}$/));
/** The name of a namespace or a Service. */
export const KubeName = v.pipe(
  v.string(),
  v.regex(/^[a-z0-9-]{1,63}$/, "a name is up to 63 lower-case letters, digits and hyphens"),
);
export const Port = v.pipe(v.number(), v.integer(), v.minValue(1), v.maxValue(65535));
