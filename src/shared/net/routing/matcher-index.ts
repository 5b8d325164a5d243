import { percentDecoded } from "./lists.ts";
import { alternativesOf, asBytes, asFolder, compileMatcher, type Test } from "./matcher.ts";
import type { RoutedRequest } from "./request.ts";
import type { Matcher, Rule } from "./rule.ts";

interface Entry<T> {
  route: T;
  /** Lower is older. */
  age: number;
  tests: Test[];
}

/** Entries by a name, then by a value, each list oldest first. */
type Shelves<T> = Map<string, Map<string, Entry<T>[]>>;

/**
 * Finds the oldest route whose matchers hold, in a time that does not grow with the number of routes. Each set of
 * matchers is filed under one of them, and tested in full only for a request that has that value.
 */
export class MatcherIndex<T extends { rule: Rule }> {
  readonly #headers: Shelves<T> = new Map();
  readonly #cookies: Shelves<T> = new Map();
  readonly #query: Shelves<T> = new Map();
  readonly #folders = new Map<string, Entry<T>[]>();
  #longestFolder = 0;
  /** Those that ask only for the client's address. They are tried in turn. */
  readonly #clients: Entry<T>[] = [];

  /** @param routes Oldest first. */
  constructor(routes: readonly T[]) {
    routes.forEach((route, age) => {
      for (const matchers of alternativesOf(route.rule)) {
        const anchor = matchers.find(({ type }) => type !== "clientIp");
        this.#listFor(anchor).push({ route, age, tests: matchers.map(compileMatcher) });
      }
    });
  }

  find(request: RoutedRequest): T | undefined {
    let best = oldest(this.#clients, request, undefined);
    const { headers } = request;
    for (let index = 0; this.#headers.size > 0 && index < headers.length; index += 2) {
      best = oldest(this.#headers.get(headers[index] as string)?.get(headers[index + 1] as string), request, best);
    }
    if (this.#cookies.size > 0) {
      for (const [name, value] of request.cookies) {
        const values = this.#cookies.get(name);
        if (!values) continue;
        best = oldest(values.get(value), request, best);
        best = oldest(values.get(asBytes(percentDecoded(value))), request, best);
      }
    }
    if (this.#query.size > 0) {
      for (const [name, value] of request.query) best = oldest(this.#query.get(name)?.get(value), request, best);
    }
    if (this.#folders.size > 0) {
      const path = asFolder(request.path).slice(0, this.#longestFolder);
      for (let slash = path.indexOf("/"); slash >= 0; slash = path.indexOf("/", slash + 1)) {
        best = oldest(this.#folders.get(path.slice(0, slash + 1)), request, best);
      }
    }
    return best?.route;
  }

  /** Among the routes that ask for nothing but the client's address. */
  findByClient(request: RoutedRequest): T | undefined {
    return oldest(this.#clients, request, undefined)?.route;
  }

  #listFor(matcher: Matcher | undefined): Entry<T>[] {
    const shelf = (shelves: Shelves<T>, name: string, value: string): Entry<T>[] =>
      ensure(
        ensure(shelves, name, () => new Map()),
        value,
        () => [],
      );
    switch (matcher?.type) {
      case "header":
        return shelf(this.#headers, matcher.name.toLowerCase(), asBytes(matcher.value));
      case "cookie":
        return shelf(this.#cookies, matcher.name, asBytes(matcher.value));
      case "query":
        return shelf(this.#query, matcher.name, matcher.value);
      case "path": {
        const folder = asFolder(matcher.prefix);
        this.#longestFolder = Math.max(this.#longestFolder, folder.length);
        return ensure(this.#folders, folder, () => []);
      }
      default:
        return this.#clients;
    }
  }
}

/** The first of `entries` that holds and is older than `best`, or else `best`. */
function oldest<T>(
  entries: Entry<T>[] | undefined,
  request: RoutedRequest,
  best: Entry<T> | undefined,
): Entry<T> | undefined {
  if (!entries) return best;
  for (const entry of entries) {
    if (best && entry.age >= best.age) break;
    if (entry.tests.every((test) => test(request))) return entry;
  }
  return best;
}

function ensure<V>(map: Map<string, V>, key: string, make: () => V): V {
  const value = map.get(key) ?? make();
  map.set(key, value);
  return value;
}
