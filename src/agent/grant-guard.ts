import { describeScope, type Grant, intersectScopes, scopeIncludes } from "../shared/protocol/gateway/grant.ts";
import type { AGENT_API } from "../shared/protocol/tunnel/messages.ts";
import type { StreamHeader } from "../shared/protocol/tunnel/stream-header.ts";
import { UserError } from "../shared/util/errors.ts";
import type { Handlers } from "../shared/util/rpc.ts";

// What a session may do under a grant for some namespaces. A call or a kind of stream that has no rule here is refused.

type AgentHandlers = Handlers<typeof AGENT_API>;
type Rules = { [M in keyof AgentHandlers]?: (handler: AgentHandlers[M], grant: Grant) => AgentHandlers[M] };

/** A `dial` or `udp` is judged by its address, in grant-reach.ts. */
const ALLOWED_STREAMS: readonly StreamHeader["type"][] = ["control", "dial", "udp"];

const RULES: Rules = {
  hello: (hello, grant) => async (params, context) => {
    // Routes that were added under one grant must not pass to another, and a laptop's own name is only its word.
    const owner = params.owner && {
      secret: JSON.stringify([grant, params.owner.secret]),
      name: `${params.owner.name} (${grant.owner})`,
    };
    const welcome = await hello({ ...params, owner }, context);
    return { ...welcome, namespaces: intersectScopes(welcome.namespaces, grant.namespaces) };
  },
  intercept: inNamespace,
  enable: inNamespace,
  disable: inNamespace,
  examine: inNamespace,
  // Only sandboxes/calls.ts knows which namespaces such a call touches, so the grant is enforced there.
  sandboxes: (sandboxes) => sandboxes,
  // And for these, in previews/calls.ts.
  previews: (previews) => previews,
  // It ends only the laptop's own routes.
  leave: (leave) => leave,
  untap: (untap) => untap,
  // A tap on a sandbox is kept to the grant's namespaces in taps/tap.ts, since the sandbox may change.
  tap: (tap, grant) => (params, context) => {
    for (const { namespace } of params.services) requireGrantedNamespace(grant, namespace);
    return tap(params, context);
  },
  list: (list, grant) => async (params, context) => {
    const { routes, diversions, taps = [] } = await list(params, context);
    const isVisible = ({ namespace }: { namespace: string }): boolean => scopeIncludes(grant.namespaces, namespace);
    const cropped = taps.map((tap) => ({ ...tap, ports: tap.ports.filter(isVisible) }));
    const visibleTaps = cropped.filter(({ ports, mine }) => mine || ports.length > 0);
    return { routes: routes.filter(isVisible), diversions: diversions.filter(isVisible), taps: visibleTaps };
  },
  services: (services, grant) => (params, context) =>
    services({ ...params, namespaces: intersectScopes(params.namespaces, grant.namespaces) }, context),
};

/** Without a grant, the handlers as they are. */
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
