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
