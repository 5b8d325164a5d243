// Translates a set-up into rules for the browser's declarativeNetRequest API.

import { KEY_HEADER } from "../../../shared/net/routing/key-names.ts";
import { loopingPrefix, type Redirect, redirectPattern, redirectSubstitution } from "../../settings/redirect.ts";
import { MAX_REDIRECTS, type Setup } from "../../settings/schema.ts";
import { type SitePattern, siteOf } from "../../settings/site.ts";

type Rule = Omit<chrome.declarativeNetRequest.Rule, "id">;
type Condition = chrome.declarativeNetRequest.RuleCondition;
type Kinds = NonNullable<Condition["resourceTypes"]>;

const DOCUMENTS: Kinds = ["main_frame", "sub_frame"];
const ASSETS: Kinds = ["script", "stylesheet", "font", "image", "media", "xmlhttprequest", "other"];

// These are rule priorities; redirects use the ones below them. Header rules must rank above the exceptions, because an
// `allow` rule also cancels every header rule that does not have a higher priority.
const EXCEPTION = MAX_REDIRECTS + 1;
const HEADERS = EXCEPTION + 1;

export function rulesFor({ sites: siteTexts, key, redirects, removeCsp }: Setup): chrome.declarativeNetRequest.Rule[] {
  const sites = siteTexts.map(siteOf);
  const loadedBySites: Condition = {
    initiatorDomains: [...new Set(sites.map(({ host }) => host))],
    resourceTypes: ASSETS,
    requestMethods: ["get", "head"],
  };
  const rules = [
    ...(key ? sites.flatMap((site) => keyRules(site, key)) : []),
    ...redirects.flatMap((redirect, index) => redirectRules(redirect, MAX_REDIRECTS - index, loadedBySites)),
    ...(removeCsp ? sites.map(cspRule) : []),
  ];
  return rules.map((rule, index) => ({ ...rule, id: index + 1 }));
}

/**
 * Matches the requests to exactly this site. `requestDomains` alone would also match subdomains, and any scheme and
 * port.
 */
function requestsTo({ host, port, subdomains }: SitePattern, scheme: string): Condition {
  return subdomains
    ? { regexFilter: `^${scheme}://[^/:@]+${port}/`, requestDomains: [host] }
    : { urlFilter: `|${scheme}://${host}${port}/` };
}

/**
 * Builds the rules that add the routing key. The browser evaluates them again for each hop of a redirect, so the key is
 * not sent along to another site.
 */
function keyRules(site: SitePattern, key: string): Rule[] {
  const action: Rule["action"] = {
    type: "modifyHeaders",
    requestHeaders: [
      { header: KEY_HEADER, operation: "set", value: key },
      // Caches do not know that the response depends on the key, so make them revalidate.
      { header: "cache-control", operation: "set", value: "no-cache" },
    ],
  };
  const conditions: Condition[] = [
    { ...requestsTo(site, site.scheme), resourceTypes: [...DOCUMENTS, ...ASSETS, "object", "ping"] },
    { ...requestsTo(site, site.scheme.replace("http", "ws")), resourceTypes: ["websocket"] },
  ];
  return conditions.map((condition) => ({ priority: HEADERS, action, condition }));
}

function redirectRules(redirect: Redirect, priority: number, scope: Condition): Rule[] {
  const swap: Rule = {
    priority,
    action: { type: "redirect", redirect: { regexSubstitution: redirectSubstitution(redirect) } },
    condition: { ...scope, regexFilter: redirectPattern(redirect), isUrlFilterCaseSensitive: true },
  };
  const target = siteOf(redirect.to);
  // Modules and fonts need CORS headers, which dev servers send only to localhost pages. The rule covers the whole
  // target server, because a module may import from any path. It skips responses that allow credentials: that server
  // has its own CORS policy, which `*` would break.
  const cors: Rule = {
    priority: HEADERS,
    action: {
      type: "modifyHeaders",
      responseHeaders: [{ header: "access-control-allow-origin", operation: "set", value: "*" }],
    },
    condition: {
      ...scope,
      ...requestsTo(target, target.scheme),
      excludedResponseHeaders: [{ header: "access-control-allow-credentials" }],
    },
  };
  const prefix = loopingPrefix(redirect);
  if (!prefix) return [swap, cors];
  // The target matches the pattern too, so exempt it from being redirected again.
  const exemptTarget: Rule = {
    priority: EXCEPTION,
    action: { type: "allow" },
    condition: { ...scope, urlFilter: `|${prefix}` },
  };
  return [swap, cors, exemptTarget];
}

function cspRule(site: SitePattern): Rule {
  return {
    priority: HEADERS,
    action: { type: "modifyHeaders", responseHeaders: [{ header: "content-security-policy", operation: "remove" }] },
    condition: { ...requestsTo(site, site.scheme), resourceTypes: DOCUMENTS },
  };
}
