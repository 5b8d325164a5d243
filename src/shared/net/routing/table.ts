import { carriedKeys } from "./carriers.ts";
import { MatcherIndex } from "./route-table.ts";
import { RoutedRequest } from "./request.ts";
import type { RouteRule } from "./rule.ts";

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
