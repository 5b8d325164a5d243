// Applies the worker's state to the browser: request rules, the content script, the badge, the cache and open tabs.

import { messageOf } from "../../../shared/util/errors.ts";
import { accessForButtons, accessForPages, accessForSetup, hostsOf } from "../../settings/access.ts";
import { redirectPattern } from "../../settings/redirect.ts";
import type { Settings, Setup } from "../../settings/schema.ts";
import { isOnSite, siteOf } from "../../settings/site.ts";
import type { PopupOverview } from "../messages.ts";
import { rulesFor } from "./rules.ts";
import { activeSetup, settingsOf, type WorkerState } from "./state.ts";

export type EnforceResult = Pick<PopupOverview, "problem" | "missingAccess">;

/**
 * Makes the browser's rules, buttons and badge match the state. A set-up is applied either completely or not at all.
 */
export async function enforce(state: WorkerState): Promise<EnforceResult> {
  const [setup, settings] = [activeSetup(state), settingsOf(state)];
  const missingAccess = {
    setup: await notGranted(setup ? accessForSetup(setup) : []),
    buttons: await notGranted(accessForButtons(settings)),
  };
  const problem =
    missingAccess.setup.length > 0
      ? `It needs access to ${hostsOf(missingAccess.setup).join(", ")}.`
      : await applyRules(setup).then(() => undefined, messageOf);
  if (problem) await applyRules(undefined);
  await showBadge(setup, problem);
  await registerButtons(missingAccess.buttons.length > 0 ? [] : accessForPages(settings));
  return { problem, missingAccess };
}

/**
 * Removes all rules and shows the problem. It is used when the state cannot be read, so that old rules do not stay
 * active unnoticed.
 */
export async function removeRules(problem: string): Promise<void> {
  await applyRules(undefined);
  await showBadge(undefined, problem);
}

/** Tells the content script in each open tab to refresh its buttons. */
export async function notifyButtons(settings: Settings): Promise<void> {
  const url = accessForPages(settings);
  for (const { id } of url.length > 0 ? await chrome.tabs.query({ url }) : []) {
    // Sending fails for a tab that was opened before the content script was registered.
    if (id !== undefined) chrome.tabs.sendMessage(id, "changed").catch(logUnreachableTab);
  }
}

function logUnreachableTab(error: unknown): void {
  console.debug("devtunnel: Ignored an error while notifying a tab:", error);
}

async function notGranted(patterns: string[]): Promise<string[]> {
  const granted = await Promise.all(patterns.map((pattern) => chrome.permissions.contains({ origins: [pattern] })));
  return patterns.filter((_, index) => !granted[index]);
}

async function applyRules(setup: Setup | undefined): Promise<void> {
  for (const redirect of setup?.redirects ?? []) {
    const options = { regex: redirectPattern(redirect), isCaseSensitive: true, requireCapturing: true };
    const { isSupported, reason } = await chrome.declarativeNetRequest.isRegexSupported(options);
    const why = reason === "memoryLimitExceeded" ? "is too complex for the browser" : "is not valid in RE2";
    if (!isSupported) throw new Error(`The pattern ${redirect.from} ${why}.`);
  }
  const removeRuleIds = (await chrome.declarativeNetRequest.getDynamicRules()).map(({ id }) => id);
  await chrome.declarativeNetRequest.updateDynamicRules({ removeRuleIds, addRules: setup ? rulesFor(setup) : [] });
}

async function showBadge(setup: Setup | undefined, problem: string | undefined): Promise<void> {
  await Promise.all([
    chrome.action.setBadgeBackgroundColor({ color: problem ? "#b42318" : "#067647" }),
    chrome.action.setBadgeTextColor({ color: "#ffffff" }),
    chrome.action.setBadgeText({ text: problem ? "!" : setup ? "ON" : "" }),
    chrome.action.setTitle({ title: `devtunnel: ${problem ?? setup?.name ?? "off"}` }),
  ]);
}

/**
 * Registers the content script. It runs on whole hosts, not only on pull request pages, because sites such as GitHub
 * navigate between pages without loading a new document.
 */
async function registerButtons(matches: string[]): Promise<void> {
  const [registered] = await chrome.scripting.getRegisteredContentScripts();
  if (String(registered?.matches?.toSorted() ?? []) === String(matches.toSorted())) return;
  await chrome.scripting.unregisterContentScripts();
  if (matches.length > 0) await chrome.scripting.registerContentScripts([{ id: "button", js: ["button.js"], matches }]);
}

/**
 * Clears the cache of a set-up's sites. The browser caches a response to a request with the routing key according to
 * the server's own headers, whatever a rule changes in them, and would keep serving it after the key is gone. The API
 * accepts no wildcard origins, so a wildcard site clears the whole cache.
 */
export function clearSiteCache({ sites }: Setup): Promise<void> {
  const hasWildcard = sites.some((site) => siteOf(site).subdomains);
  return chrome.browsingData.removeCache(hasWildcard ? {} : { origins: sites as [string, ...string[]] });
}

/**
 * Reloads the active tab if it shows a site of one of the set-ups. Other tabs are left alone, as they may hold unsaved
 * work.
 */
export async function reloadActiveTab(setups: Setup[]): Promise<void> {
  const [tab] = await chrome.tabs.query({ active: true, lastFocusedWindow: true });
  const isAffected = setups.some(({ sites }) => sites.some((site) => isOnSite(tab?.url ?? "", siteOf(site))));
  if (tab?.id !== undefined && isAffected) await chrome.tabs.reload(tab.id, { bypassCache: true });
}
