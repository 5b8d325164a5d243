// Handles the CLI's calls to create, list and revoke preview links.

import * as v from "valibot";
import { linkUrl } from "../../shared/gateway/preview-address.ts";
import { scopeIncludes } from "../../shared/protocol/gateway/grant.ts";
import {
  LandingPath,
  type LinkReport,
  type LinkRequest,
  type LinkSubjectRef,
  type Links,
  PREVIEW_API,
} from "../../shared/protocol/preview/calls.ts";
import { sandboxCalls } from "../../shared/protocol/sandbox/calls.ts";
import type { SandboxEndpoint } from "../../shared/protocol/sandbox/fields.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { DAY_MS } from "../../shared/util/duration.ts";
import { messageOf, UserError } from "../../shared/util/errors.ts";
import { type Call, type CallContext, dispatch, type Handlers } from "../../shared/util/rpc.ts";
import { requireGrantedNamespace } from "../grant-guard.ts";
import { type TunnelCaller, unsupportedCallError } from "../laptop.ts";
import { handleSandboxCall } from "../sandbox/calls.ts";
import { namesOutsideScope } from "../sandbox/route-groups.ts";
import { effectiveExpiry, isSameEndpoint, permanentDenial, temporaryDenial } from "./link-status.ts";
import {
  backendPort,
  endpointTarget,
  interceptTarget,
  type LinkSubject,
  type LinkTarget,
  linkSubjectOf,
  serviceTarget,
} from "./link-target.ts";
import type { Previews } from "./previews.ts";
import type { PreviewLink } from "./store.ts";

/**
 * Links to intercepts expire sooner, because such a link works again whenever the laptop intercepts with the same key.
 */
const DEFAULT_LIFETIME_MS = { intercept: DAY_MS, sandbox: 7 * DAY_MS, routegroup: 7 * DAY_MS };
const LINKS_PER_PAGE = 200;

/** Handles the tunnel's `previews` call, which wraps one of the calls in PREVIEW_API. */
export async function handlePreviewCall(
  previews: Previews,
  caller: TunnelCaller,
  call: Call,
  context: CallContext,
): Promise<unknown> {
  return dispatch(
    PREVIEW_API,
    new PreviewCalls(previews, caller, context).handlers,
    call,
    context,
    unsupportedCallError,
  );
}

/**
 * The preview calls of one caller. A caller with a restricted token can create, see and revoke a link only if its
 * Service is in the token's namespaces, and the token may see the sandbox or route group that it previews.
 */
class PreviewCalls {
  readonly #previews: Previews;
  readonly #caller: TunnelCaller;
  readonly #callContext: CallContext;

  constructor(previews: Previews, caller: TunnelCaller, context: CallContext) {
    this.#previews = previews;
    this.#caller = caller;
    this.#callContext = context;
  }

  readonly handlers: Handlers<typeof PREVIEW_API> = {
    create: async (request) => {
      const { subject, service, namespace, port, path, lifeMs } = request;
      if (!subject) return this.#report([await this.#create(this.#interceptTarget(request), lifeMs)]);
      const resolved = await this.#resolveSubject(subject);
      const isRequested = ({ name }: SandboxEndpoint): boolean =>
        service === undefined || (name === service && !namespace);
      const endpoints = resolved.endpoints.filter(isRequested);
      if (endpoints.length === 0) return this.#report([await this.#create(serviceTarget(resolved, request), lifeMs)]);
      const { links, failures, warnings } = await this.#linkEndpoints(resolved, endpoints, ({ backend, ...target }) =>
        this.#create(
          { ...target, backend: { ...backend, port: port ?? backend.port, path: path ?? backend.path } },
          lifeMs,
        ),
      );
      if (links.length === 0) throw failures[0];
      return this.#report(links, warnings);
    },
    endpoints: async (subject) => {
      if (!this.#previews.hasGateway) return this.#report([]);
      const resolved = await this.#resolveSubject(subject);
      const forBrowsers = resolved.endpoints.filter(({ target }) => target.startsWith("http"));
      const { links, warnings } = await this.#linkEndpoints(resolved, forBrowsers, async (target, endpoint) => {
        const own = this.#visible(subject)
          .filter(({ shows }) => shows.type !== "intercept" && isSameEndpoint(shows.endpoint, endpoint))
          // A link that was created with --port leads to another port, so it must not be reported as the endpoint's
          // link.
          .filter(({ key, port }) => key === target.key && String(port) === target.backend.port);
        const last = own.at(-1);
        return own.findLast((link) => this.#isLive(link)) ?? (last?.revokedAt ? last : this.#create(target));
      });
      return this.#report(links, warnings);
    },
    list: ({ subject, after }) => {
      const links = this.#visible(subject).filter((link) => link.id > after && this.#isLive(link));
      return this.#report(links.sort((a, b) => (a.id < b.id ? -1 : 1)).slice(0, LINKS_PER_PAGE));
    },
    revoke: async (which) => {
      const by = this.#caller.requireLaptop();
      const named = "id" in which ? this.#visible().filter(({ id }) => id === which.id) : this.#visible(which.subject);
      if ("id" in which && named.length === 0) {
        const hint = "`devtunnel preview list` shows those that there are.";
        throw new UserError(`There is no preview link "${which.id}".`, { hint, code: "not-found" });
      }
      // This includes links whose endpoint was removed, because they would work again if the endpoint came back.
      const links = named.filter((link) => !link.revokedAt && Date.parse(link.expiresAt) > Date.now());
      const revokedAt = new Date().toISOString();
      await this.#previews.store.revoke(links, revokedAt).finally(() => this.#previews.disconnectEndedLinks());
      for (const { id } of links)
        this.#previews.sandboxes.deps.context.log(`${by.name}: revoked the preview link ${id}`);
      return this.#report(links.map((link) => ({ ...link, revokedAt })));
    },
  };

  #interceptTarget(request: LinkRequest): LinkTarget {
    const laptop = this.#caller.requireLaptop();
    return interceptTarget(request, laptop.identity, this.#previews.sandboxes.deps.routes.of(laptop));
  }

  /**
   * Looks up a sandbox or route group with the caller's own permissions, so that one outside their grant is not found.
   */
  async #resolveSubject(subject: LinkSubjectRef): Promise<LinkSubject> {
    const { sandboxes } = this.#previews;
    const call = sandboxCalls((envelope) => handleSandboxCall(sandboxes, this.#caller, envelope, this.#callContext));
    const { type, name } = subject;
    const report = await call(type === "sandbox" ? "get" : "getGroup", { name });
    const [ownerService] = (type === "sandbox" ? sandboxes.records : sandboxes.groups).named(name);
    const first = "workloads" in report ? report.workloads[0]?.of : undefined;
    return linkSubjectOf(subject, report, (first ?? ownerService ?? sandboxes.deps.context.pod).namespace);
  }

  /**
   * Gets a link for each endpoint. When one endpoint fails, that becomes a warning and the others still get their
   * links.
   */
  async #linkEndpoints(
    resolved: LinkSubject,
    endpoints: SandboxEndpoint[],
    linkFor: (target: LinkTarget, endpoint: SandboxEndpoint) => Promise<PreviewLink>,
  ): Promise<{ links: PreviewLink[]; failures: unknown[]; warnings: string[] }> {
    const outcome = { links: [] as PreviewLink[], failures: [] as unknown[], warnings: [] as string[] };
    const { clusterDomain } = this.#previews.sandboxes.deps.context;
    for (const endpoint of endpoints) {
      try {
        outcome.links.push(await linkFor(endpointTarget(resolved, endpoint, clusterDomain), endpoint));
      } catch (error) {
        outcome.failures.push(error);
        outcome.warnings.push(`The endpoint ${endpoint.name} has no link. ${messageOf(error)}`);
      }
    }
    return outcome;
  }

  async #create({ key, shows, backend }: LinkTarget, lifeMs = DEFAULT_LIFETIME_MS[shows.type]): Promise<PreviewLink> {
    const { context, diversions } = this.#previews.sandboxes.deps;
    const { service, namespace, path } = backend;
    const { name: createdBy } = this.#caller.requireLaptop();
    this.#requireNamespace(namespace);
    // This throws if no gateway could serve the link.
    await this.#previews.gatewaysFor(namespace);
    if (!v.is(LandingPath, path)) throw new UserError("A link's path has at most 500 characters.");
    const port = backendPort(diversions.cache, backend);
    const now = Date.now();
    const times = { createdAt: new Date(now).toISOString(), expiresAt: new Date(now + lifeMs).toISOString() };
    const link = await this.#previews.store.add({ service, namespace, port, path, key, shows, createdBy, ...times });
    context.log(`${createdBy}: made the preview link ${link.id} to ${service}.${namespace}:${port} for the key ${key}`);
    return link;
  }

  #requireNamespace(namespace: string): void {
    requireGrantedNamespace(this.#caller.grant, namespace);
    this.#previews.sandboxes.deps.diversions.requireInScope(namespace);
  }

  /** Returns the stored links that the caller may see, optionally only those of one sandbox or route group. */
  #visible(subject?: LinkSubjectRef): PreviewLink[] {
    const scope = this.#caller.grant?.namespaces ?? "all";
    const isOf = ({ shows }: PreviewLink): boolean =>
      !subject || (shows.type === subject.type && shows.name === subject.name);
    const { records, groups } = this.#previews.sandboxes;
    const [sandbox, routegroup] = [namesOutsideScope(scope, records.all()), namesOutsideScope(scope, groups.all())];
    const isHidden = ({ shows }: PreviewLink): boolean =>
      shows.type !== "intercept" && { sandbox, routegroup }[shows.type].has(shows.name);
    return this.#previews.store
      .all()
      .filter((link) => scopeIncludes(scope, link.namespace) && isOf(link) && !isHidden(link));
  }

  #isLive(link: PreviewLink): boolean {
    return permanentDenial(link, this.#previews.sandboxes) === undefined;
  }

  async #report(links: PreviewLink[], warnings: string[] = []): Promise<Links> {
    return { links: await Promise.all(links.map((link) => reportLink(this.#previews, link))), warnings };
  }
}

async function reportLink(previews: Previews, link: PreviewLink): Promise<LinkReport> {
  const { sandboxes } = previews;
  const { id, shows, service, namespace, port, key, createdBy, createdAt } = link;
  const ended = permanentDenial(link, sandboxes);
  const [url, directUrl] = ended ? [] : await urlsOf(previews, link);
  const subject = shows.type === "intercept" ? undefined : shows;
  return {
    id,
    url,
    directUrl,
    state: (ended ?? temporaryDenial(link, sandboxes))?.reason ?? (url ? "active" : "not-served"),
    type: shows.type,
    name: subject?.name,
    endpoint: subject?.endpoint?.name,
    service,
    namespace,
    port,
    key,
    createdBy,
    createdAt,
    expiresAt: effectiveExpiry(link, sandboxes),
  };
}

/** Returns the link's URL at each gateway that serves it, the relay's first. */
async function urlsOf(previews: Previews, link: PreviewLink): Promise<string[]> {
  const gateways = await previews
    .gatewaysFor(link.namespace)
    .catch(ignoreError("finding a gateway for a preview link"));
  if (!gateways) return [];
  const secret = await previews.store.secretOf(link);
  return gateways.map(({ previewUrl, locator }) => linkUrl(previewUrl, locator + link.id, secret, link.path));
}
