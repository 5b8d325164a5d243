// The content script, which runs on the team's code host. It sends the page's links to the service worker, and keeps a
// button beside each link that the worker recognises as a build.

import { type BuildOffer, callWorker, MAX_LINKS_PER_CALL } from "../messages.ts";
import { type BuildButton, createButton } from "./button.ts";

const PAUSE_MS = 150;
const MAX_ADDRESS = 2048;

const buttons = new Map<HTMLAnchorElement, BuildButton>();
/** The worker's response for each address that has been checked. Undefined means that the link gets no button. */
let offers = new Map<string, BuildOffer | undefined>();
let page = location.href;
let isScheduled = false;
let last = Promise.resolve();

function schedule(): void {
  if (isScheduled) return;
  isScheduled = true;
  setTimeout(() => {
    last = last.then(update).catch((error: unknown) => {
      console.debug("devtunnel: Ignored an error while updating the buttons:", error);
      // After the extension is reloaded or removed, this script can no longer reach the service worker.
      if (!chrome.runtime?.id) observer.disconnect();
    });
  }, PAUSE_MS);
}

async function update(): Promise<void> {
  isScheduled = false;
  if (page !== location.href) [page, offers] = [location.href, new Map()];
  const known = offers;
  const links = [...document.querySelectorAll("a[href]")].filter(
    (link): link is HTMLAnchorElement =>
      link instanceof HTMLAnchorElement && link.href.length <= MAX_ADDRESS && !link.isContentEditable,
  );
  const unknown = [...new Set(links.map(({ href }) => href))].filter((address) => !known.has(address));
  while (unknown.length > 0) {
    const addresses = unknown.splice(0, MAX_LINKS_PER_CALL);
    const found = await callWorker({ call: "offers", addresses });
    for (const address of addresses) known.set(address, undefined);
    for (const offer of found) known.set(offer.address, offer);
  }
  placeButtons(links, known);
}

function placeButtons(links: HTMLAnchorElement[], known: typeof offers): void {
  for (const [link, button] of buttons) {
    if (link.isConnected && link.href === button.address && known.get(link.href)) continue;
    button.remove();
    buttons.delete(link);
  }
  for (const link of links) {
    const offer = known.get(link.href);
    if (!offer) continue;
    const button = buttons.get(link) ?? createButton(offer);
    buttons.set(link, button);
    button.show(offer);
    if (link.nextSibling !== button.host) link.after(button.host);
  }
}

const observer = new MutationObserver(schedule);
observer.observe(document, { subtree: true, childList: true, attributeFilter: ["href"] });
// The service worker sends a message when its state has changed, which makes the cached offers stale.
chrome.runtime.onMessage.addListener(() => {
  offers = new Map();
  schedule();
});
schedule();
