import { percentDecoded } from "./header-lists.ts";
import {
  asHeaderBytes,
  compileMatcher,
  matcherAlternatives,
  normalizePathPrefix,
  type RequestPredicate,
} from "./matcher.ts";
import type { RoutedRequest } from "./request.ts";
import type { Matcher, RouteRule } from "./rule.ts";

interface IndexEntry<T> {
  route: T;
  /** Lower is older. */
  age: number;
  tests: RequestPredicate[];
}

/** Entries by a name, then by a value, each list oldest first. */
type EntriesByNameAndValue<T> = Map<string, Map<string, IndexEntry<T>[]>>;

/**
 * Finds the oldest route whose matchers hold, in a time that does not grow with the number of routes. Each set of
 * matchers is filed under one of them, and tested in full only for a request that has that value.
 */
export class MatcherIndex<T extends { rule: RouteRule }> {
  readonly #headers: EntriesByNameAndValue<T> = new Map();
  readonly #cookies: EntriesByNameAndValue<T> = new Map();
  readonly #query: EntriesByNameAndValue<T> = new Map();
  readonly #pathPrefixes = new Map<string, IndexEntry<T>[]>();
  #longestPrefix = 0;
  /** Those that ask only for the client's address. They are tried in turn. */
  readonly #clients: IndexEntry<T>[] = [];

  /** @param routes Oldest first. */
  constructor(routes: readonly T[]) {
    routes.forEach((route, age) => {
      for (const matchers of matcherAlternatives(route.rule)) {
        const anchor = matchers.find(({ type }) => type !== "clientIp");
        this.#listFor(anchor).push({ route, age, tests: matchers.map(compileMatcher) });
      }
    });
  }

  find(request: RoutedRequest): T | undefined {
    let best = oldestMatch(this.#clients, request, undefined);
    const { headers } = request;
    for (let index = 0; this.#headers.size > 0 && index < headers.length; index += 2) {
      best = oldestMatch(this.#headers.get(headers[index] as string)?.get(headers[index + 1] as string), request, best);
    }
    if (this.#cookies.size > 0) {
      for (const [name, value] of request.cookies) {
        const values = this.#cookies.get(name);
        if (!values) continue;
        best = oldestMatch(values.get(value), request, best);
        best = oldestMatch(values.get(asHeaderBytes(percentDecoded(value))), request, best);
      }
    }
    if (this.#query.size > 0) {
      for (const [name, value] of request.query) best = oldestMatch(this.#query.get(name)?.get(value), request, best);
    }
    if (this.#pathPrefixes.size > 0) {
      const path = normalizePathPrefix(request.path).slice(0, this.#longestPrefix);
      for (let slash = path.indexOf("/"); slash >= 0; slash = path.indexOf("/", slash + 1)) {
        best = oldestMatch(this.#pathPrefixes.get(path.slice(0, slash + 1)), request, best);
      }
    }
    return best?.route;
  }

  /** Among the routes that ask for nothing but the client's address. */
  findByClient(request: RoutedRequest): T | undefined {
    return oldestMatch(this.#clients, request, undefined)?.route;
  }

  #listFor(matcher: Matcher | undefined): IndexEntry<T>[] {
    const shelf = (shelves: EntriesByNameAndValue<T>, name: string, value: string): IndexEntry<T>[] =>
      ensure(
        ensure(shelves, name, () => new Map()),
        value,
        () => [],
      );
    switch (matcher?.type) {
      case "header":
        return shelf(this.#headers, matcher.name.toLowerCase(), asHeaderBytes(matcher.value));
      case "cookie":
        return shelf(this.#cookies, matcher.name, asHeaderBytes(matcher.value));
      case "query":
        return shelf(this.#query, matcher.name, matcher.value);
      case "path": {
        const folder = normalizePathPrefix(matcher.prefix);
        this.#longestPrefix = Math.max(this.#longestPrefix, folder.length);
        return ensure(this.#pathPrefixes, folder, () => []);
      }
      default:
        return this.#clients;
    }
  }
}

/** The first of `entries` that holds and is older than `best`, or else `best`. */
function oldestMatch<T>(
  entries: IndexEntry<T>[] | undefined,
  request: RoutedRequest,
  best: IndexEntry<T> | undefined,
): IndexEntry<T> | undefined {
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
