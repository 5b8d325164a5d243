import * as v from "valibot";
import { TunnelQuery } from "../protocol/gateway/api.ts";
import { describeScope, scopeIncludes } from "../protocol/gateway/grant.ts";
import { HttpRefusal, type Principal } from "./tokens/principal.ts";

/** What a laptop asks for. Throws a Refusal unless its token is a developer's, and good for that namespace. */
export function authorizeTunnelRequest(pass: Principal, query: URLSearchParams): TunnelQuery {
  requireDeveloperRole(pass);
  const parsed = v.safeParse(TunnelQuery, Object.fromEntries(query));
  if (!parsed.success) throw new HttpRefusal(400, `The request's ${v.getDotPath(parsed.issues[0])} is not a name.`);
  const { namespace } = parsed.output;
  if (scopeIncludes(pass.namespaces, namespace)) return parsed.output;
  throw new HttpRefusal(
    403,
    `The ${pass.owner} is not for the namespace ${namespace}.`,
    `It is for ${describeScope(pass.namespaces, "namespace")}; choose with --namespace.`,
  );
}

export function requireDeveloperRole({ role, owner }: Principal): void {
  if (role === "developer") return;
  throw new HttpRefusal(
    403,
    `The ${owner} is an agent's.`,
    "Use one from `devtunnel token create` without --role agent.",
  );
}
