// Enforces a grant, which is what a token allows, on a tunnel that came through a gateway. When the grant covers only
// some namespaces, a call or a stream type that is not listed here is refused, so a new call is closed by default.
import { describeScope, type Grant, intersectScopes, scopeIncludes } from "../shared/protocol/gateway/grant.ts";
import type { AGENT_API } from "../shared/protocol/tunnel/messages.ts";
import type { StreamHeader } from "../shared/protocol/tunnel/stream-header.ts";
import { UserError } from "../shared/util/errors.ts";
import type { Handlers } from "../shared/util/rpc.ts";

type AgentHandlers = Handlers<typeof AGENT_API>;
type Rules = { [M in keyof AgentHandlers]?: (handler: AgentHandlers[M], grant: Grant) => AgentHandlers[M] };

/** The stream types that any grant may open. gateway/grant-filter.ts checks the address of each `dial` and `udp`. */
const ALLOWED_STREAMS: readonly StreamHeader["type"][] = ["control", "dial", "udp"];

const RULES: Rules = {
  hello: (hello, grant) => async (params, context) => {
    // The grant becomes part of the secret, so that routes added under one token cannot be taken over with another. The
    // token's owner is added to the name, because a laptop can claim any name.
    const owner = params.owner && {
      secret: JSON.stringify([grant, params.owner.secret]),
      name: `${params.owner.name} (${grant.owner})`,
    };
    const result = await hello({ ...params, owner }, context);
    return { ...result, namespaces: intersectScopes(result.namespaces, grant.namespaces) };
  },
  intercept: inNamespace,
  enable: inNamespace,
  disable: inNamespace,
  examine: inNamespace,
  // Only sandbox/calls.ts knows which namespaces a sandbox call touches, so it enforces the grant itself.
  sandboxes: (sandboxes) => sandboxes,
  // preview/calls.ts does the same for preview calls.
  previews: (previews) => previews,
  // These two need no check, because they end only the laptop's own routes and taps.
  leave: (leave) => leave,
  untap: (untap) => untap,
  // This checks the Services that a tap names. A tap on a sandbox is limited to the grant's namespaces in traffic/,
  // because the sandbox's Services may change while the tap lasts.
  tap: (tap, grant) => (params, context) => {
    for (const { namespace } of params.services) requireGrantedNamespace(grant, namespace);
    return tap(params, context);
  },
  list: (list, grant) => async (params, context) => {
    const { routes, diversions, taps = [] } = await list(params, context);
    const isVisible = ({ namespace }: { namespace: string }): boolean => scopeIncludes(grant.namespaces, namespace);
    const narrowed = taps.map((tap) => ({ ...tap, ports: tap.ports.filter(isVisible) }));
    const visibleTaps = narrowed.filter(({ ports, mine }) => mine || ports.length > 0);
    return { routes: routes.filter(isVisible), diversions: diversions.filter(isVisible), taps: visibleTaps };
  },
  services: (services, grant) => (params, context) =>
    services({ ...params, namespaces: intersectScopes(params.namespaces, grant.namespaces) }, context),
};

/** Wraps each handler in its rule. A tunnel without a grant came by port-forward, and is not restricted. */
export function restrictHandlers<H extends AgentHandlers>(handlers: H, grant: Grant | undefined): H {
  if (!grant) return handlers;
  const guard = <M extends keyof AgentHandlers>(name: M): unknown => {
    const rule: Rules[M] = RULES[name];
    if (rule) return rule(handlers[name], grant);
    if (grant.namespaces === "all") return handlers[name];
    return () => {
      throw new UserError(`The call "${name}" needs a token for all namespaces.`, { code: "forbidden" });
    };
  };
  const names = Object.keys(handlers) as (keyof AgentHandlers)[];
  return Object.fromEntries(names.map((name) => [name, guard(name)])) as H;
}

export function mayOpenStream({ type }: StreamHeader, grant: Grant | undefined): boolean {
  return !grant || grant.namespaces === "all" || ALLOWED_STREAMS.includes(type);
}

export function requireGrantedNamespace(grant: Grant | undefined, namespace: string): void {
  if (!grant || scopeIncludes(grant.namespaces, namespace)) return;
  throw new UserError(`The ${grant.owner} is not for the namespace ${namespace}.`, {
    hint: `It is for ${describeScope(grant.namespaces, "namespace")}.`,
    code: "forbidden",
  });
}

/** The rule for a call that acts only within the namespace that it names. */
function inNamespace<P extends { namespace: string }, C, R>(
  handler: (params: P, context: C) => R,
  grant: Grant,
): (params: P, context: C) => R {
  return (params, context) => {
    requireGrantedNamespace(grant, params.namespace);
    return handler(params, context);
  };
}
