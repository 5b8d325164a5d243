import * as v from "valibot";

export const LocalAddress = v.object({
  host: v.pipe(v.string(), v.minLength(1), v.maxLength(253)),
  port: v.pipe(v.number(), v.integer(), v.minValue(1), v.maxValue(65535)),
});
export type LocalAddress = v.InferOutput<typeof LocalAddress>;
