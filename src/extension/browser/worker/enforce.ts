import { messageOf } from "../../../shared/util/errors.ts";
import { accessForButtons, accessForPages, accessForSetup, hostsOf } from "../../settings/access.ts";
import { redirectPattern } from "../../settings/redirect.ts";
import type { Settings, Setup } from "../../settings/schema.ts";
import { isOnSite, siteOf } from "../../settings/site.ts";
import type { Overview } from "../messages.ts";
import { rulesFor } from "./rules.ts";
import { activeSetup, type State, settingsOf } from "./state.ts";

export type EnforceResult = Pick<Overview, "problem" | "lacking">;

/** Makes the browser's rules, buttons and badge match the state. A set-up is in force whole or not at all. */
export async function enforce(state: State): Promise<EnforceResult> {
  const [setup, settings] = [activeSetup(state), settingsOf(state)];
  const lacking = {
    setup: await notGranted(setup ? accessForSetup(setup) : []),
    buttons: await notGranted(accessForButtons(settings)),
  };
  const problem =
    lacking.setup.length > 0
      ? `It needs access to ${hostsOf(lacking.setup).join(", ")}.`
      : await putInForce(setup).then(() => undefined, messageOf);
  if (problem) await putInForce(undefined);
  await showBadge(setup, problem);
  await registerButtons(lacking.buttons.length > 0 ? [] : accessForPages(settings));
  return { problem, lacking };
}

/** For when the state cannot be read: the rules of an earlier one must not go on unseen. */
export async function removeRules(problem: string): Promise<void> {
  await putInForce(undefined);
  await showBadge(undefined, problem);
}

/** Has the buttons on open pages ask again what they should show. */
export async function notifyButtons(settings: Settings): Promise<void> {
  const url = accessForPages(settings);
  for (const { id } of url.length > 0 ? await chrome.tabs.query({ url }) : []) {
    // A tab that was opened before the buttons were registered has nobody to hear it.
    if (id !== undefined) chrome.tabs.sendMessage(id, "changed").catch(() => undefined);
  }
}

async function notGranted(patterns: string[]): Promise<string[]> {
  const granted = await Promise.all(patterns.map((pattern) => chrome.permissions.contains({ origins: [pattern] })));
  return patterns.filter((_, index) => !granted[index]);
}

async function putInForce(setup: Setup | undefined): Promise<void> {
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

/** On whole hosts, because code hosts move from page to page without loading one. */
async function registerButtons(matches: string[]): Promise<void> {
  const [registered] = await chrome.scripting.getRegisteredContentScripts();
  if (String(registered?.matches?.toSorted() ?? []) === String(matches.toSorted())) return;
  await chrome.scripting.unregisterContentScripts();
  if (matches.length > 0) await chrome.scripting.registerContentScripts([{ id: "button", js: ["button.js"], matches }]);
}

/**
 * The cache stores a keyed answer by the server's own headers, whatever a rule makes of them, and would go on serving it.
 * The browser takes no wildcard here, so one costs the whole cache.
 */
export function dropCached({ sites }: Setup): Promise<void> {
  const hasWildcard = sites.some((site) => siteOf(site).subdomains);
  return chrome.browsingData.removeCache(hasWildcard ? {} : { origins: sites as [string, ...string[]] });
}

/** Reloads the tab in front if it shows one of the set-ups' sites. Others may hold unsaved work that is out of sight. */
export async function reloadFrontTab(setups: Setup[]): Promise<void> {
  const [tab] = await chrome.tabs.query({ active: true, lastFocusedWindow: true });
  const isAffected = setups.some(({ sites }) => sites.some((site) => isOnSite(tab?.url ?? "", siteOf(site))));
  if (tab?.id !== undefined && isAffected) await chrome.tabs.reload(tab.id, { bypassCache: true });
}
