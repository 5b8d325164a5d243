// Schemas of the fields that sandboxes, route groups and plugins share. Each error message is printed after the field's
// name, so it reads as the rest of that sentence.
import * as v from "valibot";
import { durationMs } from "../../util/duration.ts";

const MAX_ITEMS = 50;

export const DnsLabel = v.pipe(
  v.string(),
  v.regex(/^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$/, "must be up to 63 lower-case letters, digits and inner hyphens"),
);

export const ObjectName = v.pipe(
  v.string(),
  v.regex(/^[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?$/, "must be a Kubernetes name: lower-case letters, digits, - and ."),
);

/** A name that is valid as a key of a ConfigMap or Secret. */
export const DataKey = v.pipe(v.string(), v.regex(/^[\w.-]{1,120}$/, "must be up to 120 letters, digits, -, _ and ."));

export const VariableName = v.pipe(v.string(), v.regex(/^[!-<>-~]+$/, "must be printable ASCII, without spaces or ="));

export const ImageName = v.pipe(v.string(), v.regex(/^[!-~]+$/, "must be the name of an image"));

export const Description = v.optional(v.pipe(v.string(), v.maxLength(4000, "is longer than 4000 characters")));

type List<S extends v.GenericSchema> = v.OptionalSchema<
  v.SchemaWithPipe<readonly [v.ArraySchema<S, undefined>, v.MaxLengthAction<v.InferOutput<S>[], number, string>]>,
  () => never[]
>;

/** The schema of an optional list with a limited length. It defaults to an empty list. */
export function listOf<S extends v.GenericSchema>(item: S, max = MAX_ITEMS): List<S> {
  return v.optional(v.pipe(v.array(item), v.maxLength(max, `has more than ${max} entries`)), () => []);
}

export const Ttl = v.strictObject({
  duration: v.pipe(
    v.string(),
    v.check((text) => durationMs(text) !== undefined, "must be a length of time, such as 30m, 2h, 1d or 1w"),
  ),
  offsetFrom: v.optional(v.picklist(["createdAt", "updatedAt"]), "createdAt"),
});
export type Ttl = v.InferOutput<typeof Ttl>;

export function expiryOf(ttl: Ttl | undefined, times: Record<Ttl["offsetFrom"], string>): Date | undefined {
  return ttl && new Date(Date.parse(times[ttl.offsetFrom]) + (durationMs(ttl.duration) ?? 0));
}

export const SandboxEndpoint = v.strictObject({
  name: DnsLabel,
  target: v.pipe(
    v.string(),
    v.check(
      (text) => /^(https?|grpc|tcp):\/\/[\w.-]+(:\d+)?(\/[!-~]*)?$/.test(text) && URL.canParse(text),
      "must be a URL such as http://frontend.shop.svc:8080",
    ),
  ),
});
export type SandboxEndpoint = v.InferOutput<typeof SandboxEndpoint>;
