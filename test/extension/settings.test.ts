import { readFileSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { accessForSettings } from "../../src/extension/settings/access.ts";
import { parseSettings } from "../../src/extension/settings/file.ts";
import { isPullRequestPage, setupForLink } from "../../src/extension/settings/pull-requests.ts";
import { UserError } from "../../src/shared/util/errors.ts";
import { commentedLink } from "../cli/preview/comment.ts";
import { TEAM, TEAM_TEXT } from "./team.ts";

const parse = (text: string) => parseSettings(text, "team.json");
const settings = parse(TEAM_TEXT);
const seeded = { seed: 8, numRuns: 300 };

describe("a settings file", () => {
  test("reads the same once it has been written out again", () => {
    expect(parse(JSON.stringify(settings))).toEqual(settings);
  });

  test("may have comments and trailing commas", () => {
    expect(parse(`// Ours.\n${TEAM_TEXT.replace(/\n}$/, ",\n}")}`)).toEqual(settings);
  });

  test.for(["", "/cart?a=1", "/#/cart"])(
    "in the manual takes the key from a comment's link to the page '%s'",
    (page) => {
      const manual = readFileSync(new URL("../../docs/reference/extension.md", import.meta.url), "utf8");
      const team = parse(/```json\n(.*?)```/s.exec(manual)[1]);
      const url = `https://${"a".repeat(24)}.preview.example.com/_devtunnel/${"a".repeat(50)}${page}`;
      const keyIn = (type) => setupForLink(team, commentedLink({ type, url, key: "pr-7" }))?.key;
      expect(["sandbox", "routegroup", "intercept"].map(keyIn)).toEqual(["pr-7", "pr-7", undefined]);
    },
  );

  test.for([
    ["Staging.Example.com", "https://staging.example.com"],
    ["https://example.com:443/", "https://example.com"],
    ["localhost:3000", "http://localhost:3000"],
    ["*.example.com", "https://*.example.com"],
    ["https://bücher.example", "https://xn--bcher-kva.example"],
  ])("takes the site %s for %s", ([typed, meant]) => {
    const text = JSON.stringify({ version: 1, setups: [{ name: "a", key: "a", sites: [typed] }] });
    expect(parse(text).setups[0].sites).toEqual([meant]);
  });

  test("takes a pattern that is anchored and has its host's dots escaped", () => {
    expect(parse(TEAM_TEXT.replace("https://cdn.example.com", "^https://cdn\\\\.example\\\\.com"))).toEqual(settings);
  });

  test.for([
    ['"version": 1', '"version": 2', "team.json:2: these settings are of version 2."],
    ['"version": 1,', "", 'the file needs the key "version"'],
    ['"version": 1,', '"version": 1', "team.json:3: this is not JSON"],
    ['"revision": 3', '"team": "Other"', 'team.json:4: the key "team" is there twice.'],
    ['"revision": 3', '"revision": 70000', "revision must be a whole number"],
    ['"setups"', '"setup"', 'unknown key "setup"'],
    ["Local front end", "Zoë's laptop", "two entries named"],
    ["Zoë", "Zo\uFFFD", "save the file as UTF-8"],
    ["zoe-k3f9", "zoe\\r\\nx: y", "team.json:11: setups[0].key cannot hold control characters"],
    ["zoe-k3f9", "zoe k3f9", "key must be 1 to 63 letters"],
    ["https://staging.example.com", "https://*", "sites[0] must be a site"],
    ["https://staging.example.com", "https://*.com", "sites[0] must be a site"],
    ["https://staging.example.com", "https://example.com/cart", "without a path"],
    ["https://staging.example.com", "file:///etc", "sites[0] must be a site"],
    ["cdn.example.com/app/(.*)", "(.*)/app.js", "from must be one host"],
    ["/app/(.*)", "/app/*", "write (.*) for any text"],
    ["/app/(.*)", "/app/)|(.*", "is not a regular expression"],
    ["/app/(.*)", "/app/(?!x)(.*)", "browsers use RE2"],
    ["5173/$1", "5173/$2", 'uses $2 in "to"'],
    ["localhost:5173/$1", "$1/main.js", "to must be one host"],
    ["localhost:5173/$1", "localhost$1", "to must be one host"],
    ['"pr-{number}"', '"pr-{numbr}"', "uses {numbr}, which its link does not have"],
    ["pr-{number}.builds.example.com/{app}/$1", "builds.{app}.com/$1", "only before the first dot"],
    ["pr-{number}.builds.example.com/{app}/$1", "{app}.com/$1", "only before the first dot"],
    ["pr-{number}.builds.example.com/{app}/$1", "{app}/$1", "only before the first dot"],
  ])("with %s changed to %s is refused: %s", ([from, to, message]) => {
    expect(() => parse(TEAM_TEXT.replace(from, () => to))).toThrow(message);
  });

  test("is read or refused in plain words, whatever is put into it", () => {
    const damage = fc.tuple(fc.nat(TEAM_TEXT.length), fc.nat(12), fc.oneof(fc.string(), fc.json()));
    const check = ([at, length, text]) => {
      try {
        const read = parse(TEAM_TEXT.slice(0, at) + text + TEAM_TEXT.slice(at + length));
        expect(accessForSettings(parse(JSON.stringify(read)))).toEqual(accessForSettings(read));
      } catch (error) {
        if (!(error instanceof UserError)) throw error;
      }
    };
    fc.assert(fc.property(damage, check), seeded);
    expect(() => parse("[".repeat(100_000))).toThrow("nested too deeply");
  });
});

describe("on a pull request", () => {
  test("a link fills in its build", () => {
    expect(setupForLink(settings, "https://PR-12.builds.example.com/cart/index.html")).toEqual({
      name: "cart 12",
      sites: TEAM.setups[0].sites,
      key: "pr-12",
      redirects: [{ from: "https://cdn.example.com/app/(.*)", to: "https://pr-12.builds.example.com/cart/$1" }],
      removeCsp: false,
    });
  });

  test("no link leads a build to another host or out of its folder", () => {
    const piece = fc.constantFrom(
      "a",
      "1",
      "a",
      "1",
      ".",
      "..",
      "/",
      "@",
      ":",
      "%2e",
      "%2f",
      "$1",
      "\\",
      "#",
      "?",
      "{app}",
    );
    const part = fc.array(piece, { minLength: 1, maxLength: 3 }).map((pieces) => pieces.join(""));
    const targets = fc
      .sample(fc.tuple(part, part), { ...seeded, numRuns: 2000 })
      .flatMap(
        ([host, app]) => setupForLink(settings, `https://pr-${host}.builds.example.com/${app}/`)?.redirects ?? [],
      );
    expect(targets.length).toBeGreaterThan(10);
    for (const { to } of targets) expect(to).toMatch(/^https:\/\/pr-\w+\.builds\.example\.com\/\w[\w.]*\/\$1$/);
  });

  test.for([
    ["https://code.example.com/acme/shop/pull/12", true],
    ["https://code.example.com/acme/shop/pull/12/files?w=1", true],
    ["https://code.example.com/acme/shop/issues/12", false],
    ["https://code.example.com/acme-fake/shop/pull/12", false],
    ["https://code.example.com/x?/acme/shop/pull/12", false],
    ["http://code.example.com/acme/shop/pull/12", false],
    ["", false],
  ])("the page %s has buttons: %s", ([address, has]) => {
    expect(isPullRequestPage(settings, address)).toBe(has);
  });
});
