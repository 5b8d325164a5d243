import fc from "fast-check";
import { expect, test } from "vitest";
import { compileMatcher, matcherAlternatives } from "../../../../src/shared/net/routing/matcher.ts";
import { RoutedRequest } from "../../../../src/shared/net/routing/request.ts";
import { MatcherIndex } from "../../../../src/shared/net/routing/route-table.ts";

const name = fc.constantFrom("a", "b");
const value = fc.constantFrom("1", "é", "%31", "");
const sent = fc.constantFrom("1", "%C3%A9", "Ã©", "%31", "%2531", "");
const path = fc.constantFrom("/", "/a", "/a/", "/a/b", "/ab", "/%61/b/c");
const matcher = fc.oneof(
  fc.record({ type: fc.constantFrom("header", "cookie", "query"), name, value }),
  fc.record({ type: fc.constant("path"), prefix: path }),
  fc.record({ type: fc.constant("clientIp"), cidr: fc.constantFrom("10.0.0.0/8", "10.1.0.0/16") }),
);
const route = fc.record({
  rule: fc.record({ matchers: fc.array(matcher, { maxLength: 3 }), match: fc.constantFrom("any", "all") }),
});
const pairs = fc.array(fc.tuple(name, sent), { maxLength: 2 });
const request = fc
  .tuple(path, pairs, pairs, pairs, fc.constantFrom("10.1.0.1", "10.2.0.1", "192.168.0.1"))
  .map(([path, headers, cookies, query, client]) => {
    const joined = (list, by) => list.map((pair) => pair.join("=")).join(by);
    return new RoutedRequest(
      `${path}?${joined(query, "&")}`,
      [...headers.flat(), "cookie", joined(cookies, "; ")],
      client,
    );
  });

test("finds the route that trying each in turn finds", () => {
  fc.assert(
    fc.property(fc.array(route, { maxLength: 6 }), request, (routes, request) => {
      const holds = (matchers) => matchers.every((each) => compileMatcher(each)(request));
      expect(new MatcherIndex(routes).find(request)).toBe(
        routes.find(({ rule }) => matcherAlternatives(rule).some(holds)),
      );
    }),
    { seed: 1, numRuns: 3000 },
  );
});
