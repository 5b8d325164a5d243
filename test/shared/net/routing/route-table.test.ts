import { BlockList } from "node:net";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { baggageWithKey } from "../../../../src/shared/net/routing/carriers.ts";
import { cidrContains, parseCidr } from "../../../../src/shared/net/routing/cidr.ts";
import { parseBaggage } from "../../../../src/shared/net/routing/header-lists.ts";
import { parseMatchers } from "../../../../src/shared/net/routing/matcher-flags.ts";
import { RoutedRequest } from "../../../../src/shared/net/routing/request.ts";
import { RouteTable } from "../../../../src/shared/net/routing/route-table.ts";
import { ruleFor } from "../../../support/rules.ts";

const route = (key, flags = {}, more = {}) => ({
  rule: ruleFor(key, { matchers: parseMatchers(flags), ...more }),
});
const request = ({ target = "/", headers = [], from = "10.0.0.1" }) => new RoutedRequest(target, headers, from);
const chosen = (routes, parts) => new RouteTable(routes).decide(request(parts)).route?.rule.key;

describe("keys", () => {
  const table = new RouteTable([route("ana"), route("bob")]);
  const members = ["devtunnel-key", "sd-routing-key", "sd-sandbox", "sd-workspace"];
  const carriers = [
    ["x-devtunnel-key", "KEY"],
    ["x-devtunnel-key", "stale, KEY"],
    ["sd-routing-key", "KEY"],
    ["x-playpen-session", "KEY"],
    ["cookie", "a=b; devtunnel-key=KEY; c=d"],
    ["cookie", 'sd-routing-key="KEY"'],
    ["cookie", "X-Playpen-Session=KEY"],
    ...members.flatMap((name) => [
      ["baggage", `a=b , ${name} = KEY ;ttl=1;flag,c=d`],
      ["tracestate", `a=b,, \t${name}=KEY`],
      [`uberctx-${name}`, "KEY"],
      [`ot-baggage-${name}`, "KEY"],
    ]),
  ];

  test.each(carriers)("are found, whole, in %s: %s", (name, value) => {
    const decide = (key) => table.decide(request({ headers: [name, "x=y", name, value.replace("KEY", key)] }));
    expect(decide("ana")).toEqual({ route: table.routes[0], baggageKey: name === "baggage" ? undefined : "ana" });
    for (const other of ["ana2", "an", "ANA", ""]) expect(decide(other)).toEqual({});
  });

  test.each(["/?devtunnel-key=ana", "/x?a=1&sd-routing-key=%61na", "http://shop/?devtunnel-key=ana"])(
    "are found in the query of %s",
    (target) => expect(table.decide(request({ target }))).toEqual({ route: table.routes[0], baggageKey: "ana" }),
  );

  test.each([
    ["baggage", "other=1;devtunnel-key=ana"],
    ["baggage", "my-devtunnel-key=ana"],
    ["baggage", "Devtunnel-Key=ana"],
    ["baggage", "other=devtunnel-key=ana"],
    ["tracestate", "devtunnel-key=ana;x"],
    ["tracestate", "devtunnel-key=%61na"],
    ["cookie", "sd-sandbox=ana"],
    ["referer", "/?devtunnel-key=ana"],
  ])("are not read into %s: %s", (...headers) => expect(table.decide(request({ headers })).route).toBeUndefined());

  test("are percent-decoded in baggage, where a broken member spoils no other", () => {
    expect(chosen(table.routes, { headers: ["baggage", "x=%zz,,=,junk,devtunnel-key=%61na"] })).toBe("ana");
  });

  test("the highest-ranking carrier with an active key wins, and its key is propagated", () => {
    const headers = (key) => ["baggage", "devtunnel-key=bob", "x-devtunnel-key", key];
    expect(table.decide(request({ headers: headers("ana") }))).toEqual({ route: table.routes[0], baggageKey: "ana" });
    expect(table.decide(request({ headers: headers("gone") }))).toEqual({ route: table.routes[1] });
    expect(table.decide(request({ headers: headers("bob") }))).toEqual({ route: table.routes[1] });
  });

  test("a key that is active on another Service is propagated, but takes no route here", () => {
    const passing = new RouteTable([route("ana")], (key) => key === "cy");
    expect(passing.decide(request({ headers: ["x-devtunnel-key", "cy"] }))).toEqual({ baggageKey: "cy" });
  });

  test("each of 1,000 routes gets its own key, without a look at the others", () => {
    let looks = 0;
    const routes = Array.from({ length: 1000 }, (_, index) => {
      const { rule } = route(`k${index}`);
      return Object.defineProperty({}, "rule", { get: () => ++looks && rule });
    });
    const large = new RouteTable(routes);
    looks = 0;
    for (const [index, wanted] of routes.entries()) {
      expect(large.decide(request({ headers: ["x-devtunnel-key", `k${index}`] })).route === wanted).toBe(true);
    }
    expect(looks).toBe(0);
  });

  test("adding one to baggage keeps every other member, and leaves one key", () => {
    const member = fc.oneof(fc.constant(" devtunnel-key=old;p"), fc.stringMatching(/^[a-z]{1,4} ?=[a-z%;=]{0,6}$/));
    const headers = fc.array(fc.array(member, { maxLength: 4 }).map((list) => list.join(",")));
    fc.assert(
      fc.property(headers, (values) => {
        const after = baggageWithKey(values, "ana").flatMap(parseBaggage);
        const isKey = ([name]) => name === "devtunnel-key";
        expect(after.filter(isKey)).toEqual([["devtunnel-key", "ana"]]);
        expect(after.filter((pair) => !isKey(pair))).toEqual(values.flatMap(parseBaggage).filter((p) => !isKey(p)));
      }),
      { seed: 1 },
    );
  });
});

describe("matchers", () => {
  test.each([
    [{ header: ["X-User=ana"] }, { headers: ["x-user", "bob", "x-user", "ana"] }, { headers: ["x-user", "ana2"] }],
    [{ header: ["x-user=voilà"] }, { headers: ["x-user", Buffer.from("voilà").toString("latin1")] }, {}],
    [{ cookie: ["u=a@b"] }, { headers: ["cookie", "x=1; u=a%40b"] }, { headers: ["cookie", "uu=a@b"] }],
    [{ query: ["q=a b"] }, { target: "/?q=x&q=a+b" }, { target: "/q=a+b" }],
    [{ path: ["/api"] }, { target: "/api?x=/" }, { target: "/apiary" }],
    [{ path: ["/api/"] }, { target: "http://shop/api/v1" }, { target: "/v1/api/" }],
    [{ path: ["/café"] }, { target: "/caf%C3%A9/menu" }, { target: "/cafe" }],
    [{ clientIp: ["10.1.0.0/16"] }, { from: "::ffff:10.1.2.3" }, { from: "10.2.0.1" }],
    [{ clientIp: ["::ffff:10.1.0.0/112"] }, { from: "10.1.2.3" }, { from: "::10.1.2.3" }],
    [{ clientIp: ["fd00::/64"] }, { from: "fd00::1%eth0" }, { from: "fd00:0:0:1::1" }],
    [{ clientIp: ["0.0.0.0/0"] }, { from: "1.2.3.4" }, { from: "" }],
  ])("%j takes %j and leaves %j", (flags, taken, left) => {
    expect(chosen([route("ana", flags)], taken)).toBe("ana");
    expect(chosen([route("ana", flags)], left)).toBeUndefined();
  });

  test("one is enough unless all are required, and the key always is", () => {
    const flags = { path: ["/api"], header: ["a=1"] };
    const strict = [route("ana", flags, { match: "all" }), route("bob", {}, { match: "all" })];
    expect(chosen([route("ana", flags)], { target: "/api" })).toBe("ana");
    expect(chosen(strict, { target: "/api" })).toBeUndefined();
    expect(chosen(strict, { target: "/api", headers: ["a", "1"] })).toBe("ana");
    expect(chosen(strict, { headers: ["x-devtunnel-key", "ana"] })).toBe("ana");
  });

  test("come after keys, oldest first, and before --all", () => {
    const routes = [route("all", {}, { all: true }), route("old", { path: ["/a"] }), route("new", { path: ["/a/b"] })];
    expect(chosen(routes, { target: "/a/b?devtunnel-key=new" })).toBe("new");
    expect(chosen(routes, { target: "/a/b?devtunnel-key=gone" })).toBe("old");
    expect(chosen(routes, { target: "/b" })).toBe("all");
  });

  test("only the sender counts for bytes that are not HTTP", () => {
    const table = new RouteTable([
      route("path", { path: ["/"] }),
      route("both", { path: ["/"], clientIp: ["10.0.0.1"] }, { match: "all" }),
      route("all", {}, { all: true }),
      route("ip", { clientIp: ["10.0.0.1"] }),
    ]);
    expect(table.decideRaw("10.0.0.1").rule.key).toBe("ip");
    expect(table.decideRaw("10.0.0.2").rule.key).toBe("all");
  });

  test.each([
    ["ipv4", fc.ipV4(), 32],
    ["ipv6", fc.ipV6(), 128],
  ])("ranges of %s agree with Node's BlockList", (family, address, width) => {
    const length = fc.oneof(fc.nat(4), fc.nat(width));
    fc.assert(
      fc.property(address, address, length, (network, other, bits) => {
        const list = new BlockList();
        list.addSubnet(network, bits, family);
        const range = parseCidr(`${network}/${bits}`);
        expect(cidrContains(range, parseCidr(network))).toBe(true);
        expect(cidrContains(range, parseCidr(other))).toBe(list.check(other, family));
      }),
      { seed: 1, numRuns: 300 },
    );
  });
});
