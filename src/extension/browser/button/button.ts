// The button that is shown beside a link on a pull request. The page is not trusted, so the button protects itself
// against being restyled, clicked by a script, or used for clickjacking.

import { messageOf } from "../../../shared/util/errors.ts";
import { type BuildOffer, callWorker } from "../messages.ts";

// An `!important` rule inside a shadow tree overrides all of the page's rules. Only generic font families are used,
// because a page could redefine any named font.
const STYLE = `
  :host { all: initial !important; display: inline-block !important; margin: 0 6px !important;
    vertical-align: middle !important; direction: ltr !important; unicode-bidi: isolate !important; }
  :host::before, :host::after { content: none !important; }
  button { all: initial; display: flex; align-items: center; gap: 6px; box-sizing: border-box; height: 24px;
    padding: 0 10px 0 8px; border-radius: 12px; background: #4f46e5; color: #fff; cursor: pointer;
    font: 600 12px/1 system-ui, sans-serif; white-space: nowrap; }
  button::before { content: ""; width: 6px; height: 8px; border: 2px solid; border-bottom: 0;
    border-radius: 5px 5px 0 0; }
  button:hover { background: #4338ca; }
  button:focus-visible { outline: 2px solid #fff; outline-offset: -4px; }
  button[aria-pressed="true"] { background: #067647; }
  button.refused { background: #b42318; }`;

const REFUSAL_MS = 3000;
const STEADY_MS = 500;
const CHECK_MS = 100;
const MIN_HEIGHT = 16;

export interface BuildButton {
  readonly host: HTMLElement;
  readonly address: string;
  show(offer: BuildOffer): void;
  remove(): void;
}

export function createButton(first: BuildOffer): BuildButton {
  const host = document.createElement("span");
  host.dataset.devtunnel = "";
  const root = host.attachShadow({ mode: "closed" });
  const sheet = new CSSStyleSheet();
  sheet.replaceSync(STYLE);
  root.adoptedStyleSheets = [sheet];
  const button = root.appendChild(document.createElement("button"));
  button.type = "button";
  const visibility = watchVisibility(button, host);

  let offer = first;
  const show = (next: BuildOffer): void => {
    offer = next;
    button.className = "";
    button.textContent = offer.on ? `Using ${offer.name}` : `Switch to ${offer.name}`;
    button.title = offer.on ? "Switch devtunnel off" : "Switch devtunnel to this build";
    button.ariaPressed = String(offer.on);
  };
  const refuse = (reason: string): void => {
    button.className = "refused";
    button.textContent = reason;
    setTimeout(() => show(offer), REFUSAL_MS);
  };

  button.addEventListener("click", (event) => {
    // A click that a script dispatched is not trusted.
    if (!event.isTrusted) return;
    event.preventDefault();
    event.stopPropagation();
    if (!visibility.isSteadilyVisible()) return refuse("Moved or covered: click again");
    callWorker({ call: "press", address: offer.address, on: !offer.on }).then(
      ([next]) => next && show(next),
      // After the extension is reloaded, this script can no longer reach it, and `chrome.runtime.id` is undefined.
      (error) => refuse(chrome.runtime?.id ? messageOf(error) : "Reload this page first"),
    );
  });
  show(first);

  const remove = (): void => {
    visibility.close();
    host.remove();
  };
  return { host, address: first.address, show, remove };
}

interface VisibilityWatch {
  /**
   * Whether the element has been fully visible and in the same position for long enough that the user could read it.
   */
  isSteadilyVisible(): boolean;
  close(): void;
}

/**
 * Guards against clickjacking. A page cannot click the button itself, but it could cover the button with something
 * that invites a click, or move it under the pointer at the last moment.
 */
function watchVisibility(element: HTMLElement, host: HTMLElement): VisibilityWatch {
  let position: string | undefined;
  let since = 0;
  let isVisible = false;
  let timer: number | undefined;

  const measure = (): void => {
    const { x, y, height } = element.getBoundingClientRect();
    const now = isVisible && height >= MIN_HEIGHT && !isMasked(host) ? `${x},${y}` : undefined;
    if (now !== position) [position, since] = [now, performance.now()];
  };
  const record = (entries: IntersectionObserverEntry[]): void => {
    for (const entry of entries) {
      isVisible = "isVisible" in entry && entry.isVisible === true && entry.intersectionRatio > 0.95;
      measure();
    }
    clearInterval(timer);
    if (isVisible) timer = setInterval(measure, CHECK_MS);
  };

  // With `trackVisibility`, the browser reports whether anything covers, fades, filters or distorts the element.
  const options = { threshold: [0.96], trackVisibility: true, delay: CHECK_MS };
  const observer = new IntersectionObserver(record, options);
  observer.observe(element);
  return {
    isSteadilyVisible(): boolean {
      record(observer.takeRecords());
      measure();
      return position !== undefined && performance.now() - since >= STEADY_MS;
    },
    close(): void {
      observer.disconnect();
      clearInterval(timer);
    },
  };
}

/** Whether a CSS mask or clip path on the element or one of its ancestors could hide part of it. */
function isMasked(element: Element | null): boolean {
  if (!element) return false;
  const style = getComputedStyle(element);
  const masks = ["mask-image", "-webkit-mask-box-image-source", "clip-path"];
  return masks.some((name) => style.getPropertyValue(name) !== "none") || isMasked(element.parentElement);
}
