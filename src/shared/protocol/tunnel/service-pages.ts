import * as v from "valibot";
import { Scope } from "../gateway/grant.ts";

const ServiceEntry = v.object({
  name: v.string(),
  namespace: v.string(),
  ports: v.array(v.pipe(v.number(), v.integer(), v.minValue(1), v.maxValue(65535))),
  pods: v.array(v.string()),
});

/**
 * The call by which a laptop without Kubernetes credentials follows the Services that the agent sees. Each gives one
 * page of a list. After a list's last page, the next call waits until there is a list that differs.
 */
export const SERVICES_CALL = {
  params: v.object({ namespaces: v.optional(Scope, "all") }),
  result: v.object({
    entries: v.array(ServiceEntry),
    /** Whether this list has another page. */
    more: v.boolean(),
    /** Why the list may be stale or incomplete. */
    problem: v.optional(v.string()),
  }),
};
export type ServicePage = v.InferOutput<typeof SERVICES_CALL.result>;
