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

/** A link to a laptop is the shorter, since it comes back with each intercept under the same key. */
const DEFAULT_LIFE_MS = { intercept: DAY_MS, sandbox: 7 * DAY_MS, routegroup: 7 * DAY_MS };
const PAGE_LINKS = 200;

/** Opens the envelope of the tunnel's call `previews`. */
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

/** A grant makes, sees and revokes only the links that enter in its namespaces, and show nothing that is hidden from it. */
class PreviewCalls {
  readonly #all: Previews;
  readonly #caller: TunnelCaller;
  readonly #context: CallContext;

  constructor(previews: Previews, caller: TunnelCaller, context: CallContext) {
    this.#all = previews;
    this.#caller = caller;
    this.#context = context;
  }

  readonly handlers: Handlers<typeof PREVIEW_API> = {
    create: async (order) => {
      const { subject, service, namespace, port, path, lifeMs } = order;
      if (!subject) return this.#reported([await this.#make(this.#interceptAim(order), lifeMs)]);
      const shown = await this.#shown(subject);
      const isMeant = ({ name }: SandboxEndpoint): boolean => service === undefined || (name === service && !namespace);
      const endpoints = shown.endpoints.filter(isMeant);
      if (endpoints.length === 0) return this.#reported([await this.#make(serviceTarget(shown, order), lifeMs)]);
      const { links, failures, warnings } = await this.#forEach(shown, endpoints, ({ entry, ...aim }) =>
        this.#make({ ...aim, entry: { ...entry, port: port ?? entry.port, path: path ?? entry.path } }, lifeMs),
      );
      if (links.length === 0) throw failures[0];
      return this.#reported(links, warnings);
    },
    endpoints: async (subject) => {
      if (!this.#all.hasGate) return this.#reported([]);
      const shown = await this.#shown(subject);
      const forBrowsers = shown.endpoints.filter(({ target }) => target.startsWith("http"));
      const { links, warnings } = await this.#forEach(shown, forBrowsers, async (aim, endpoint) => {
        const own = this.#visible(subject)
          .filter(({ shows }) => shows.type !== "intercept" && isSameEndpoint(shows.endpoint, endpoint))
          // One that was made with --port leads somewhere else, and must not be published in the endpoint's name.
          .filter(({ key, port }) => key === aim.key && String(port) === aim.entry.port);
        const last = own.at(-1);
        return own.findLast((link) => this.#isLive(link)) ?? (last?.revokedAt ? last : this.#make(aim));
      });
      return this.#reported(links, warnings);
    },
    list: ({ subject, after }) => {
      const links = this.#visible(subject).filter((link) => link.id > after && this.#isLive(link));
      return this.#reported(links.sort((a, b) => (a.id < b.id ? -1 : 1)).slice(0, PAGE_LINKS));
    },
    revoke: async (which) => {
      const by = this.#caller.requireLaptop();
      const named = "id" in which ? this.#visible().filter(({ id }) => id === which.id) : this.#visible(which.subject);
      if ("id" in which && named.length === 0) {
        const hint = "`devtunnel preview list` shows those that there are.";
        throw new UserError(`There is no preview link "${which.id}".`, { hint, code: "not-found" });
      }
      // One whose endpoint was removed would come back with it.
      const links = named.filter((link) => !link.revokedAt && Date.parse(link.expiresAt) > Date.now());
      const revokedAt = new Date().toISOString();
      await this.#all.store.revoke(links, revokedAt).finally(() => this.#all.cutEnded());
      for (const { id } of links) this.#all.sandboxes.deps.context.log(`${by.name}: revoked the preview link ${id}`);
      return this.#reported(links.map((link) => ({ ...link, revokedAt })));
    },
  };

  #interceptAim(order: LinkRequest): LinkTarget {
    const laptop = this.#caller.requireLaptop();
    return interceptTarget(order, laptop.identity, this.#all.sandboxes.deps.routes.of(laptop));
  }

  /** Asked as the caller, who so finds only what their grant lets them see. */
  async #shown(subject: LinkSubjectRef): Promise<LinkSubject> {
    const { sandboxes } = this.#all;
    const ask = sandboxCalls((envelope) => handleSandboxCall(sandboxes, this.#caller, envelope, this.#context));
    const { type, name } = subject;
    const report = await ask(type === "sandbox" ? "get" : "getGroup", { name });
    const [anchor] = (type === "sandbox" ? sandboxes.records : sandboxes.groups).named(name);
    const first = "workloads" in report ? report.workloads[0]?.of : undefined;
    return linkSubjectOf(subject, report, (first ?? anchor ?? sandboxes.deps.context.pod).namespace);
  }

  /** An endpoint that can have no link does not keep the others from theirs. */
  async #forEach(
    shown: LinkSubject,
    endpoints: SandboxEndpoint[],
    linkFor: (aim: LinkTarget, endpoint: SandboxEndpoint) => Promise<PreviewLink>,
  ): Promise<{ links: PreviewLink[]; failures: unknown[]; warnings: string[] }> {
    const outcome = { links: [] as PreviewLink[], failures: [] as unknown[], warnings: [] as string[] };
    const { clusterDomain } = this.#all.sandboxes.deps.context;
    for (const endpoint of endpoints) {
      try {
        outcome.links.push(await linkFor(endpointTarget(shown, endpoint, clusterDomain), endpoint));
      } catch (error) {
        outcome.failures.push(error);
        outcome.warnings.push(`The endpoint ${endpoint.name} has no link. ${messageOf(error)}`);
      }
    }
    return outcome;
  }

  async #make({ key, shows, entry }: LinkTarget, lifeMs = DEFAULT_LIFE_MS[shows.type]): Promise<PreviewLink> {
    const { context: setting, diversions } = this.#all.sandboxes.deps;
    const { service, namespace, path } = entry;
    const { name: createdBy } = this.#caller.requireLaptop();
    this.#demand(namespace);
    await this.#all.entrancesTo(namespace);
    if (!v.is(LandingPath, path)) throw new UserError("A link's path has at most 500 characters.");
    const port = backendPort(diversions.cache, entry);
    const now = Date.now();
    const times = { createdAt: new Date(now).toISOString(), expiresAt: new Date(now + lifeMs).toISOString() };
    const link = await this.#all.store.add({ service, namespace, port, path, key, shows, createdBy, ...times });
    setting.log(`${createdBy}: made the preview link ${link.id} to ${service}.${namespace}:${port} for the key ${key}`);
    return link;
  }

  #demand(namespace: string): void {
    requireGrantedNamespace(this.#caller.grant, namespace);
    this.#all.sandboxes.deps.diversions.requireInScope(namespace);
  }

  #visible(subject?: LinkSubjectRef): PreviewLink[] {
    const scope = this.#caller.grant?.namespaces ?? "all";
    const isOf = ({ shows }: PreviewLink): boolean =>
      !subject || (shows.type === subject.type && shows.name === subject.name);
    const { records, groups } = this.#all.sandboxes;
    const [sandbox, routegroup] = [namesOutsideScope(scope, records.all()), namesOutsideScope(scope, groups.all())];
    const isHidden = ({ shows }: PreviewLink): boolean =>
      shows.type !== "intercept" && { sandbox, routegroup }[shows.type].has(shows.name);
    return this.#all.store
      .all()
      .filter((link) => scopeIncludes(scope, link.namespace) && isOf(link) && !isHidden(link));
  }

  #isLive(link: PreviewLink): boolean {
    return permanentDenial(link, this.#all.sandboxes) === undefined;
  }

  async #reported(links: PreviewLink[], warnings: string[] = []): Promise<Links> {
    return { links: await Promise.all(links.map((link) => reportLink(this.#all, link))), warnings };
  }
}

export async function reportLink(previews: Previews, link: PreviewLink): Promise<LinkReport> {
  const { sandboxes } = previews;
  const { id, shows, service, namespace, port, key, createdBy, createdAt } = link;
  const ending = permanentDenial(link, sandboxes);
  const [url, directUrl] = ending ? [] : await urlsOf(previews, link);
  const subject = shows.type === "intercept" ? undefined : shows;
  return {
    id,
    url,
    directUrl,
    state: (ending ?? temporaryDenial(link, sandboxes))?.reason ?? (url ? "active" : "not-served"),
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

async function urlsOf(previews: Previews, link: PreviewLink): Promise<string[]> {
  const entrances = await previews.entrancesTo(link.namespace).catch(() => []);
  if (entrances.length === 0) return [];
  const secret = await previews.store.secretOf(link);
  return entrances.map(({ previewUrl, locator }) => linkUrl(previewUrl, locator + link.id, secret, link.path));
}
