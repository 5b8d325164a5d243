import * as v from "valibot";
import { TunnelQuery } from "../protocol/gateway/gate-protocol.ts";
import { covers, describeScope } from "../protocol/gateway/grant.ts";
import { type Pass, Refusal } from "./tokens/pass.ts";

/** What a laptop asks for. Throws a Refusal unless its token is a developer's, and good for that namespace. */
export function tunnelRequest(pass: Pass, query: URLSearchParams): TunnelQuery {
  demandDeveloper(pass);
  const parsed = v.safeParse(TunnelQuery, Object.fromEntries(query));
  if (!parsed.success) throw new Refusal(400, `The request's ${v.getDotPath(parsed.issues[0])} is not a name.`);
  const { namespace } = parsed.output;
  if (covers(pass.namespaces, namespace)) return parsed.output;
  throw new Refusal(
    403,
    `The ${pass.owner} is not for the namespace ${namespace}.`,
    `It is for ${describeScope(pass.namespaces, "namespace")}; choose with --namespace.`,
  );
}

export function demandDeveloper({ role, owner }: Pass): void {
  if (role === "developer") return;
  throw new Refusal(403, `The ${owner} is an agent's.`, "Use one from `devtunnel token create` without --role agent.");
}
