// Keeps a request that needs routers from an agent or a daemon that was released before them.
import * as v from "valibot";
import { displayName, workloadOfServiceName } from "../protocol/router/workload-name.ts";
import { ROUTERS_FEATURE } from "../protocol/tunnel/messages.ts";
import { requireAgentFeature, type TunnelSession } from "./session.ts";

interface Diverting {
  via?: string | undefined;
  services: { service: string }[];
}

/** Says what a request does that needs routers, as in "use --via pod". Returns undefined if it needs none. */
export function whatNeedsRouters({ via, services }: Diverting): string | undefined {
  const workload = services.find(({ service }) => workloadOfServiceName(service));
  if (workload) return `take the requests of ${displayName(workload.service)}`;
  return via === "pod" ? "use --via pod" : undefined;
}

export function requireRouterSupport(session: TunnelSession, request: Diverting): void {
  const deed = whatNeedsRouters(request);
  if (deed) requireAgentFeature(session, ROUTERS_FEATURE, deed);
}

const WithDraft = v.object({ draft: v.object({ via: v.string() }) });

/** Does the same for one of the calls in protocol/sandbox. Only those that carry a draft name a strategy. */
export function requireRouterSupportForSandbox(session: TunnelSession, { params }: { params?: unknown }): void {
  if (v.is(WithDraft, params)) requireRouterSupport(session, { via: params.draft.via, services: [] });
}
