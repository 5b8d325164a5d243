import { carriedKeys } from "./carriers.ts";
import { percentDecoded } from "./header-lists.ts";
import {
  asHeaderBytes,
  compileMatcher,
  matcherAlternatives,
  normalizePathPrefix,
  type RequestPredicate,
} from "./matcher.ts";
import { RoutedRequest } from "./request.ts";
import type { Matcher, RouteRule } from "./rule.ts";

export interface RouteDecision<T> {
  /** Undefined means the cluster's own pods. */
  route: T | undefined;
  /** A live key that `baggage` lacks, and that is to be added there. */
  baggageKey: string | undefined;
  /** A key that is to be added as a header, to a request that carries none. */
  headerKey?: string | undefined;
}

/** The routes of one port. A change of routes makes a new table. */
export class RouteTable<T extends { rule: RouteRule; aliases?: readonly string[] }> {
  readonly routes: readonly T[];
  readonly #byKey = new Map<string, T>();
  readonly #byMatchers: MatcherIndex<T>;
  readonly #catchAll: T | undefined;
  readonly #isLiveElsewhere: (key: string) => boolean;

  /**
   * @param routes Oldest first.
   * @param isLiveElsewhere Knows the keys of other ports and Services, which are passed on in `baggage` too.
   */
  constructor(routes: readonly T[], isLiveElsewhere: (key: string) => boolean = () => false) {
    this.routes = [...routes];
    this.#isLiveElsewhere = isLiveElsewhere;
    this.#catchAll = routes.find(({ rule }) => rule.all);
    this.#byMatchers = new MatcherIndex(routes);
    for (const route of routes) if (!this.#byKey.has(route.rule.key)) this.#byKey.set(route.rule.key, route);
    // A route's own key comes before another route's alias.
    for (const route of routes) {
      for (const key of route.aliases ?? []) if (!this.#byKey.has(key)) this.#byKey.set(key, route);
    }
  }

  decide(request: RoutedRequest): RouteDecision<T> {
    const carried = carriedKeys(request);
    if (carried.length === 0) return { route: this.#withoutKey(request), baggageKey: undefined };
    const live = carried.filter(({ key }) => this.#byKey.has(key) || this.#isLiveElsewhere(key));
    const key = (live.find((found) => this.#byKey.has(found.key)) ?? live[0])?.key;
    if (key === undefined) return { route: this.#withoutKey(request), baggageKey: undefined };
    const travels = live.find((found) => found.inBaggage)?.key === key;
    return { route: this.#byKey.get(key) ?? this.#withoutKey(request), baggageKey: travels ? undefined : key };
  }

  /** The route for bytes that are not HTTP, of which only the sender is known. */
  decideRaw(clientAddress: string): T | undefined {
    return this.#byMatchers.findByClient(new RoutedRequest("", [], clientAddress)) ?? this.#catchAll;
  }

  #withoutKey(request: RoutedRequest): T | undefined {
    return this.#byMatchers.find(request) ?? this.#catchAll;
  }
}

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
