import { expect, test } from "vitest";
import { GATEWAYS, visit } from "../../agent/preview/setup.ts";
import { workload } from "../sandbox/files.ts";
import { sandboxShop } from "../sandbox/setup.ts";
import { newUser, sampleApiServer, writeKubeconfig } from "../setup.ts";

test("the commands show, list and revoke a sandbox's link with no connection", async () => {
  const shop = await sandboxShop();
  const gateway = await GATEWAYS.relay(shop.firstAgent, "https://*.preview.test");
  const endpoints = [{ name: "web", target: "http://frontend.shop.svc" }];
  await shop.apply("pr", { virtual: [{ workload: workload("reviews") }], defaultRouteGroup: { endpoints } });
  const user = newUser();
  writeKubeconfig(user, (await sampleApiServer(shop)).target);

  const made = await user.run("preview", "--sandbox", "pr", "--ttl", "4h");
  expect(made.stderr).toContain("can use frontend.shop:80 with the sandbox pr, until it expires in 4h");
  const url = made.stdout.trim();
  expect((await visit(gateway, url)).entry.headers["set-cookie"][0]).toMatch(/; Secure$/);

  const [comment, json, list, misplaced] = await Promise.all([
    user.run("sandbox", "get", "pr", "-o", "markdown"),
    user.json("sandbox", "get", "pr"),
    user.run("preview", "list", "--sandbox", "pr"),
    user.run("status", "-o", "markdown"),
  ]);
  expect(comment.stdout).toMatch(/^<!-- devtunnel sandbox pr -->\n### Sandbox `pr` is ready\n/);
  const commented = `${url};key=${json.routingKey}`;
  expect(comment.stdout).toContain(`| [Open web](${commented}) |`);
  expect((await visit(gateway, commented)).entry).toMatchObject({ status: 302, headers: { location: "/" } });
  expect(json.endpoints).toMatchObject([{ ...endpoints[0], url, preview: { state: "active" } }]);
  expect(list.stdout).toMatch(/^\w{8} +sandbox pr +frontend.shop:80 +active .* in 4h +https:/m);
  expect(misplaced.code).toBe(2);

  expect((await user.run("preview", "revoke", commented)).stdout).toMatch(
    /^Revoked the link \w{8} to frontend.shop:80/,
  );
  expect((await visit(gateway, url)).entry.reason).toBe("revoked");
});
