import { setMaxListeners } from "node:events";
import type { Readable } from "node:stream";
import * as v from "valibot";
import { pause } from "../../util/async.ts";
import { messageOf, UserError } from "../../util/errors.ts";
import { oneLine } from "../../util/one-line.ts";
import { hasStatus, KubeError, type WatchCache } from "../cluster.ts";
import type { KubeObject } from "../objects.ts";
import type { QueryParameters } from "../paths.ts";

export interface ListResult<T> {
  items: T[];
  resourceVersion: string;
}

export interface WatchSource<T> {
  list(signal: AbortSignal): Promise<ListResult<T>>;
  events(query: QueryParameters, signal: AbortSignal): Promise<Readable>;
  parse(object: unknown): T;
}

export interface WatchTiming {
  /** The server is asked to end each watch after this long, which lets us tell a quiet watch from a dead one. */
  watchSeconds: number;
  /** A watch that is silent for this long is dead. */
  silenceMs: number;
  /** A watch that ends sooner than this counts as a failure. */
  steadyMs: number;
}

export const WATCH_TIMING: WatchTiming = { watchSeconds: 25, silenceMs: 30_000, steadyMs: 1000 };

const FIRST_BACKOFF_MS = 100;
const MAX_BACKOFF_MS = 2000;
/**
 * The wait after a 403 is long, because permissions seldom change, and with `list` but no `watch` each attempt lists
 * everything.
 */
const FORBIDDEN_BACKOFF_MS = 10_000;
const MAX_EVENT_CHARS = 16 << 20;

const Event = v.variant("type", [
  v.object({ type: v.picklist(["ADDED", "MODIFIED", "DELETED"]), object: v.unknown() }),
  v.object({ type: v.literal("BOOKMARK"), object: v.object({ metadata: v.object({ resourceVersion: v.string() }) }) }),
  v.object({
    type: v.literal("ERROR"),
    object: v.object({ code: v.optional(v.number(), 500), message: v.optional(v.string(), "") }),
  }),
]);

/** Keeps a list of objects up to date with a watch, and lists again whenever the watch fails. */
export class ListWatch<T extends KubeObject> implements WatchCache<T> {
  problem: string | undefined;
  readonly #source: WatchSource<T>;
  readonly #onChange: (object: T) => void;
  readonly #timing: WatchTiming;
  #objects = new Map<string, T>();
  #version = "";
  #failures = 0;
  #stopped = false;
  /** Aborting this ends whatever the loop is waiting for. */
  #attempt = new AbortController();

  constructor(source: WatchSource<T>, onChange: (object: T) => void, timing: WatchTiming) {
    this.#source = source;
    this.#onChange = onChange;
    this.#timing = timing;
  }

  items(): T[] {
    return [...this.#objects.values()];
  }

  get(namespace: string, name: string): T | undefined {
    return this.#objects.get(`${namespace}/${name}`);
  }

  /** Resolves after the first list, whose objects are not reported as changes. */
  async start(signal: AbortSignal, onStopped: () => void): Promise<void> {
    const stop = (): void => this.stop();
    const stopped = (): void => {
      signal.removeEventListener("abort", stop);
      onStopped();
    };
    // One signal commonly ends dozens of watches, which Node would take for a leak.
    setMaxListeners(0, signal);
    signal.addEventListener("abort", stop);
    try {
      signal.throwIfAborted();
      await this.#list();
    } catch (error) {
      stopped();
      throw error;
    }
    void this.#run().finally(stopped);
  }

  /** Lists again at once. The first list is allowed to finish, because aborting it would make `start` fail. */
  restart(): void {
    if (this.#version) this.#attempt.abort();
  }

  stop(): void {
    this.#stopped = true;
    this.#attempt.abort();
  }

  async #run(): Promise<void> {
    for (let listed = true; !this.#stopped; listed = false) {
      const { signal } = this.#attempt;
      try {
        if (!listed) for (const object of await this.#list()) this.#report(object);
        for (;;) await this.#follow(signal);
      } catch (error) {
        if (!signal.aborted) await this.#backOff(error, signal);
      }
      this.#attempt = new AbortController();
    }
  }

  async #backOff(error: unknown, signal: AbortSignal): Promise<void> {
    // A single 410 Gone is routine. It only means that our resourceVersion has expired.
    if (!hasStatus(error, 410) || this.#failures > 0) {
      this.problem = error instanceof UserError ? error.message : `The watch failed: ${oneLine(messageOf(error))}.`;
    }
    const ms = Math.min(MAX_BACKOFF_MS, FIRST_BACKOFF_MS * 2 ** this.#failures++);
    await pause((hasStatus(error, 403) ? FORBIDDEN_BACKOFF_MS : ms) * (1 - Math.random() / 4), signal);
  }

  /** Returns the objects that were added, changed or deleted. */
  async #list(): Promise<T[]> {
    const { items, resourceVersion } = await this.#source.list(this.#attempt.signal);
    const before = this.#objects;
    this.#objects = new Map(items.map((object) => [keyOf(object), object]));
    this.#version = resourceVersion;
    return [
      ...items.filter(
        (object) => before.get(keyOf(object))?.metadata.resourceVersion !== object.metadata.resourceVersion,
      ),
      ...[...before.values()].filter((object) => !this.#objects.has(keyOf(object))),
    ];
  }

  /** Runs one watch request. Returns when the server ends it cleanly, so that the next can continue from there. */
  async #follow(signal: AbortSignal): Promise<void> {
    const { watchSeconds, silenceMs, steadyMs } = this.#timing;
    const query = {
      watch: "true",
      allowWatchBookmarks: "true",
      resourceVersion: this.#version,
      timeoutSeconds: String(watchSeconds),
    };
    const events = await this.#source.events(query, signal);
    this.problem = undefined;
    const began = performance.now();
    const wasSteady = (): boolean => performance.now() - began >= steadyMs;
    const silence = setTimeout(() => events.destroy(new Error(`it was silent for ${silenceMs / 1000} s`)), silenceMs);
    try {
      for await (const line of linesOf(events)) {
        silence.refresh();
        this.#apply(v.parse(Event, JSON.parse(line)));
      }
      if (!wasSteady()) throw new Error("it was closed at once");
    } finally {
      clearTimeout(silence);
      if (wasSteady()) this.#failures = 0;
    }
  }

  #apply(event: v.InferOutput<typeof Event>): void {
    if (event.type === "ERROR")
      throw new KubeError(event.object.code, `The watch failed: ${oneLine(event.object.message)}.`);
    if (event.type === "BOOKMARK") {
      this.#version = event.object.metadata.resourceVersion;
      return;
    }
    const object = this.#source.parse(event.object);
    this.#version = object.metadata.resourceVersion;
    if (event.type === "DELETED") this.#objects.delete(keyOf(object));
    else this.#objects.set(keyOf(object), object);
    this.#report(object);
  }

  #report(object: T): void {
    if (!this.#stopped) this.#onChange(object);
  }
}

function keyOf({ metadata }: KubeObject): string {
  return `${metadata.namespace}/${metadata.name}`;
}

async function* linesOf(stream: Readable): AsyncGenerator<string> {
  let partial = "";
  for await (const text of stream.setEncoding("utf8") as AsyncIterable<string>) {
    const lines = text.split("\n");
    lines[0] = partial + lines[0];
    partial = lines.pop() ?? "";
    if (partial.length > MAX_EVENT_CHARS) throw new Error(`an event is larger than ${MAX_EVENT_CHARS >> 20} MiB`);
    yield* lines.filter((line) => line.trim());
  }
}
