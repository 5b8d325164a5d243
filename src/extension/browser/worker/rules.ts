import { KEY_HEADER } from "../../../shared/net/routing/key-names.ts";
import { loopingPrefix, type Redirect, redirectPattern, redirectSubstitution } from "../../settings/redirect.ts";
import { MAX_REDIRECTS, type Setup } from "../../settings/schema.ts";
import { type Site, siteOf } from "../../settings/site.ts";

type Rule = Omit<chrome.declarativeNetRequest.Rule, "id">;
type Condition = chrome.declarativeNetRequest.RuleCondition;
type Kinds = NonNullable<Condition["resourceTypes"]>;

const DOCUMENTS: Kinds = ["main_frame", "sub_frame"];
const ASSETS: Kinds = ["script", "stylesheet", "font", "image", "media", "xmlhttprequest", "other"];

// Redirects take the priorities below these. An exception also cancels the header rules that are not above it.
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

/** `requestDomains` alone would take in subdomains, and any scheme and port. */
function requestsTo({ host, port, subdomains }: Site, scheme: string): Condition {
  return subdomains
    ? { regexFilter: `^${scheme}://[^/:@]+${port}/`, requestDomains: [host] }
    : { urlFilter: `|${scheme}://${host}${port}/` };
}

/** The browser applies these anew to each hop of a redirect, so the key does not follow one to another site. */
function keyRules(site: Site, key: string): Rule[] {
  const action: Rule["action"] = {
    type: "modifyHeaders",
    requestHeaders: [
      { header: KEY_HEADER, operation: "set", value: key },
      // No cache knows that the key changes the answer.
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
  // Modules and fonts need CORS, which dev servers grant only to localhost. A module's imports may lie anywhere on
  // its server. A server that allows credentials has its own policy, which `*` would break.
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
  const arrived: Rule = {
    priority: EXCEPTION,
    action: { type: "allow" },
    condition: { ...scope, urlFilter: `|${prefix}` },
  };
  return [swap, cors, arrived];
}

function cspRule(site: Site): Rule {
  return {
    priority: HEADERS,
    action: { type: "modifyHeaders", responseHeaders: [{ header: "content-security-policy", operation: "remove" }] },
    condition: { ...requestsTo(site, site.scheme), resourceTypes: DOCUMENTS },
  };
}
