import { messageOf } from "../../../shared/util/errors.ts";
import { ask, type Offer } from "../messages.ts";

// An important rule inside a shadow tree beats all of the page's. Only generic fonts are named: a page can define others.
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

export interface Button {
  readonly host: HTMLElement;
  readonly address: string;
  show(offer: Offer): void;
  remove(): void;
}

export function createButton(first: Offer): Button {
  const host = document.createElement("span");
  host.dataset.devtunnel = "";
  const root = host.attachShadow({ mode: "closed" });
  const sheet = new CSSStyleSheet();
  sheet.replaceSync(STYLE);
  root.adoptedStyleSheets = [sheet];
  const button = root.appendChild(document.createElement("button"));
  button.type = "button";
  const sight = watchSight(button, host);

  let offer = first;
  const show = (next: Offer): void => {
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
    if (!event.isTrusted) return;
    event.preventDefault();
    event.stopPropagation();
    if (!sight.isPlain()) return refuse("Moved or covered: click again");
    ask({ call: "press", address: offer.address, on: !offer.on }).then(
      ([next]) => next && show(next),
      // Once the extension has been reloaded, this script is cut off from it.
      (error) => refuse(chrome.runtime?.id ? messageOf(error) : "Reload this page first"),
    );
  });
  show(first);

  const remove = (): void => {
    sight.close();
    host.remove();
  };
  return { host, address: first.address, show, remove };
}

// A page cannot press the button, but it could hide it under something inviting, or slide it under the pointer.

const STEADY_MS = 500;
const CHECK_MS = 100;
const LEAST_HEIGHT = 16;

interface Sight {
  /** Whether the element has been whole, uncovered and in one place for long enough to have been read. */
  isPlain(): boolean;
  close(): void;
}

export function watchSight(element: HTMLElement, host: HTMLElement): Sight {
  let place: string | undefined;
  let since = 0;
  let isVisible = false;
  let timer: number | undefined;

  const look = (): void => {
    const { x, y, height } = element.getBoundingClientRect();
    const now = isVisible && height >= LEAST_HEIGHT && !isMasked(host) ? `${x},${y}` : undefined;
    if (now !== place) [place, since] = [now, performance.now()];
  };
  const record = (entries: IntersectionObserverEntry[]): void => {
    for (const entry of entries) {
      isVisible = "isVisible" in entry && entry.isVisible === true && entry.intersectionRatio > 0.95;
      look();
    }
    clearInterval(timer);
    if (isVisible) timer = setInterval(look, CHECK_MS);
  };

  // With `trackVisibility` the browser says whether anything covers, fades, filters or distorts the element.
  const options = { threshold: [0.96], trackVisibility: true, delay: CHECK_MS };
  const observer = new IntersectionObserver(record, options);
  observer.observe(element);
  return {
    isPlain(): boolean {
      record(observer.takeRecords());
      look();
      return place !== undefined && performance.now() - since >= STEADY_MS;
    },
    close(): void {
      observer.disconnect();
      clearInterval(timer);
    },
  };
}

function isMasked(element: Element | null): boolean {
  if (!element) return false;
  const style = getComputedStyle(element);
  const masks = ["mask-image", "-webkit-mask-box-image-source", "clip-path"];
  return masks.some((name) => style.getPropertyValue(name) !== "none") || isMasked(element.parentElement);
}
