import * as v from "valibot";

/** Text for people to read. */
export const DisplayText = v.pipe(
  v.string(),
  v.maxLength(300),
  v.regex(/^\P{C}*$/u, "control characters are not allowed"),
);
export const ClientId = v.pipe(v.string(), v.regex(/^[\w-]{1,64}$/));
export const KubeName = v.pipe(
  v.string(),
  v.regex(/^[a-z0-9-]{1,63}$/, "a name is up to 63 lower-case letters, digits and hyphens"),
);
