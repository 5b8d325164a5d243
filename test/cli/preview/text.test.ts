import fc from "fast-check";
import { expect, test } from "vitest";
import { parseExposure } from "../../../src/cli/admin/exposure-flags.ts";
import { parseLinkId, parseLinkRequest } from "../../../src/cli/preview/preview-flags.ts";
import { reportComment } from "../../../src/cli/preview/preview-markdown.ts";
import { errorPageFor } from "../../../src/shared/gateway/preview/error-page.ts";
import { headersForApp, requestTargetForApp } from "../../../src/shared/gateway/preview/headers.ts";
import { localLocation, parsePreviewUrl } from "../../../src/shared/gateway/preview-address.ts";
import { carriedKeys } from "../../../src/shared/net/routing/carriers.ts";
import { RoutedRequest } from "../../../src/shared/net/routing/request.ts";
import { exposureObjects } from "../../../src/shared/resources/install/exposure.ts";

const pieces = (...words) => fc.array(fc.constantFrom(...words), { maxLength: 8 }).map((list) => list.join(""));

test("whatever a visitor sends, the router reads the link's key and no other", () => {
  const value = pieces(
    "devtunnel-key=bo",
    "sd-routing-key",
    "devtunnel%2dkey",
    "=",
    "bo",
    ";",
    ",",
    " ",
    "&",
    "?",
    "#",
  );
  const name = fc.constantFrom(
    "Cookie",
    "baggage",
    "tracestate",
    "X-Devtunnel-Key",
    "ot-baggage-sd-sandbox",
    "connection",
  );
  const property = fc.property(value, fc.array(fc.tuple(name, value)), (query, sent) => {
    const headers = headersForApp(sent.flat(), "127.0.0.1", { key: "ana", origin: "http://a.test", hosts: [] });
    const keys = carriedKeys(new RoutedRequest(requestTargetForApp(`/?${query}`), headers.flat(), ""));
    expect(keys.map(({ key }) => key)).toEqual(["ana", "ana"]);
  });
  fc.assert(property, { seed: 8, numRuns: 1000 });
});

test("no path after a link leads to another site", () => {
  const property = fc.property(pieces("/", "\\", ".", "@", "b.test", "?", ":"), (path) => {
    expect(new URL(localLocation(path), "http://a.test/").origin).toBe("http://a.test");
  });
  fc.assert(property, { seed: 8, numRuns: 300 });
});

test("a page shows names as text, and copes with a reason that it does not know", () => {
  const { body } = errorPageFor({ reason: "laptop-away", subject: '<img src="x">' }, "text/html");
  expect(body).toContain("&#60;img src=&#34;x&#34;&#62;");
  expect(errorPageFor({ reason: "expired", at: "2030-01-02T03:04:05.000Z" }).body).toContain("2030-01-02 at 03:04 UTC");
  expect(errorPageFor({ reason: "constructor" }).status).toBe(502);
});

test("a comment keeps a spec's words as text", () => {
  const report = {
    name: "pr",
    routingKey: "k",
    status: { ready: true, message: "" },
    spec: { description: "[a](b) <i> @all" },
    endpoints: [{ name: "web", target: "http://web/a|`b" }],
    workloads: [],
  };
  const link = {
    endpoint: "web",
    url: "http://a.test/_devtunnel/t/x)|",
    key: "k",
    expiresAt: "2030-01-02T03:04:05.000Z",
  };
  expect(reportComment(report, [link])).toEqual(
    expect.arrayContaining([
      "\\[a\\](b) \\<i\\> @&zwj;all",
      "| [Open web](http://a.test/_devtunnel/t;key=k/x%29%7C) | `http://web/a%7C%60b` | 2030-01-02 03:04 UTC |",
    ]),
  );
});

test("flags are checked before anything is asked", () => {
  expect(parsePreviewUrl("HTTPS://*.Preview.example.com:443/")).toBe("https://*.preview.example.com");
  for (const typed of [
    "a.test",
    "wss://a.test",
    "https://a.test/path",
    "https://a.*.test",
    "https://a.test:99999",
    "",
  ]) {
    expect(() => parsePreviewUrl(typed)).toThrow("no URL for previews");
  }
  expect(parseLinkRequest({ ttl: "1h30m", path: "/é b" })).toMatchObject({ lifeMs: 5_400_000, path: "/%C3%A9%20b" });
  for (const flags of [{ ttl: "31d" }, { ttl: "0s" }, { path: "cart" }, { port: "8 0" }, { key: "a b" }]) {
    expect(() => parseLinkRequest(flags)).toThrow(expect.objectContaining({ code: "usage" }));
  }
  expect(parseLinkId(`https://a.test/_devtunnel/${"a".repeat(16)}bcdefghi${"a".repeat(26)}/cart`)).toBe("bcdefghi");
});

test("an Ingress gets a rule and a certificate's host for previews", () => {
  const owner = { name: "gate", namespace: "shop", labels: {} };
  const flags = {
    expose: "ingress",
    host: "a.test",
    pathPrefix: "/dt",
    tlsSecret: "tls",
    previewUrl: "https://*.p.test",
  };
  const { spec } = exposureObjects(owner, parseExposure(flags, owner))[1].body;
  expect(spec.tls[0].hosts).toEqual(["a.test", "*.p.test"]);
  expect(spec.rules.map(({ host, http }) => host + http.paths[0].path)).toEqual(["a.test/dt", "*.p.test/"]);
});
