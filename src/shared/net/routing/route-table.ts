// This folder decides which route gets a request, and does no I/O. A route's rule (rule.ts) has a routing key and
// optional matchers. A request goes to the route whose key it carries (carriers.ts), or else to the oldest route whose
// matchers it satisfies (matcher.ts), or else to the route with --all. With none of these, it goes to the Service's own
// pods.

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
  /** This is undefined if the request goes to the Service's own pods. */
  route: T | undefined;
  /** An active key to add to `baggage`, so that it propagates. It is undefined if `baggage` already has the key. */
  baggageKey: string | undefined;
  /** A key to add as a header, for a request that carries none. */
  headerKey?: string | undefined;
}

/** The routes of one port. A table is immutable, so a change of routes makes a new one. */
export class RouteTable<T extends { rule: RouteRule; aliases?: readonly string[] }> {
  readonly routes: readonly T[];
  readonly #byKey = new Map<string, T>();
  readonly #byMatchers: MatcherIndex<T>;
  readonly #catchAll: T | undefined;
  readonly #isActiveElsewhere: (key: string) => boolean;

  /**
   * @param routes The routes, oldest first.
   * @param isActiveElsewhere Recognises the keys of other ports and Services, which are also added to `baggage`.
   */
  constructor(routes: readonly T[], isActiveElsewhere: (key: string) => boolean = () => false) {
    this.routes = [...routes];
    this.#isActiveElsewhere = isActiveElsewhere;
    this.#catchAll = routes.find(({ rule }) => rule.all);
    this.#byMatchers = new MatcherIndex(routes);
    for (const route of routes) if (!this.#byKey.has(route.rule.key)) this.#byKey.set(route.rule.key, route);
    // A route's own key takes precedence over another route's alias.
    for (const route of routes) {
      for (const key of route.aliases ?? []) if (!this.#byKey.has(key)) this.#byKey.set(key, route);
    }
  }

  decide(request: RoutedRequest): RouteDecision<T> {
    const carried = carriedKeys(request);
    if (carried.length === 0) return { route: this.#withoutKey(request), baggageKey: undefined };
    const active = carried.filter(({ key }) => this.#byKey.has(key) || this.#isActiveElsewhere(key));
    const key = (active.find((found) => this.#byKey.has(found.key)) ?? active[0])?.key;
    if (key === undefined) return { route: this.#withoutKey(request), baggageKey: undefined };
    const isInBaggage = active.find((found) => found.inBaggage)?.key === key;
    return { route: this.#byKey.get(key) ?? this.#withoutKey(request), baggageKey: isInBaggage ? undefined : key };
  }

  /** Returns the route for a connection that is not HTTP, of which only the client's address is known. */
  decideRaw(clientAddress: string): T | undefined {
    return this.#byMatchers.findByClient(new RoutedRequest("", [], clientAddress)) ?? this.#catchAll;
  }

  #withoutKey(request: RoutedRequest): T | undefined {
    return this.#byMatchers.find(request) ?? this.#catchAll;
  }
}

interface IndexEntry<T> {
  route: T;
  /** The route's position in the table. A lower number is an older route. */
  position: number;
  tests: RequestPredicate[];
}

/** Entries indexed by name and then by value. Each list has its oldest entry first. */
type EntriesByNameAndValue<T> = Map<string, Map<string, IndexEntry<T>[]>>;

/**
 * Finds the oldest route whose matchers a request satisfies, in a time that does not grow with the number of routes.
 * Each set of matchers is indexed by one of its members, and is tested in full only for a request that has that value.
 */
export class MatcherIndex<T extends { rule: RouteRule }> {
  readonly #headers: EntriesByNameAndValue<T> = new Map();
  readonly #cookies: EntriesByNameAndValue<T> = new Map();
  readonly #query: EntriesByNameAndValue<T> = new Map();
  readonly #pathPrefixes = new Map<string, IndexEntry<T>[]>();
  #longestPrefix = 0;
  /** The entries that match only on the client's address. They are not indexed, and are tested one by one. */
  readonly #clients: IndexEntry<T>[] = [];

  /** @param routes The routes, oldest first. */
  constructor(routes: readonly T[]) {
    routes.forEach((route, position) => {
      for (const matchers of matcherAlternatives(route.rule)) {
        const indexed = matchers.find(({ type }) => type !== "clientIp");
        this.#listFor(indexed).push({ route, position, tests: matchers.map(compileMatcher) });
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

  /** Searches only the routes that match on nothing but the client's address. */
  findByClient(request: RoutedRequest): T | undefined {
    return oldestMatch(this.#clients, request, undefined)?.route;
  }

  #listFor(matcher: Matcher | undefined): IndexEntry<T>[] {
    const bucket = (index: EntriesByNameAndValue<T>, name: string, value: string): IndexEntry<T>[] =>
      getOrCreate(
        getOrCreate(index, name, () => new Map()),
        value,
        () => [],
      );
    switch (matcher?.type) {
      case "header":
        return bucket(this.#headers, matcher.name.toLowerCase(), asHeaderBytes(matcher.value));
      case "cookie":
        return bucket(this.#cookies, matcher.name, asHeaderBytes(matcher.value));
      case "query":
        return bucket(this.#query, matcher.name, matcher.value);
      case "path": {
        const prefix = normalizePathPrefix(matcher.prefix);
        this.#longestPrefix = Math.max(this.#longestPrefix, prefix.length);
        return getOrCreate(this.#pathPrefixes, prefix, () => []);
      }
      default:
        return this.#clients;
    }
  }
}

/** Returns the first of `entries` that matches and is older than `best`, or else `best`. */
function oldestMatch<T>(
  entries: IndexEntry<T>[] | undefined,
  request: RoutedRequest,
  best: IndexEntry<T> | undefined,
): IndexEntry<T> | undefined {
  if (!entries) return best;
  for (const entry of entries) {
    if (best && entry.position >= best.position) break;
    if (entry.tests.every((test) => test(request))) return entry;
  }
  return best;
}

function getOrCreate<V>(map: Map<string, V>, key: string, create: () => V): V {
  const value = map.get(key) ?? create();
  map.set(key, value);
  return value;
}
