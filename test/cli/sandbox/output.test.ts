import { expect, test } from "vitest";
import { shellQuote } from "../../../src/cli/output/text.ts";
import { routeGroupLines, sandboxLines } from "../../../src/cli/sandbox/output.ts";

const paint = { bold: String, green: String };
const routes = [{ service: "products", namespace: "shop", port: 8080, to: "", state: "active" }];
const report = {
  name: "pr",
  routingKey: "k",
  status: { ready: true, message: "" },
  spec: {},
  endpoints: [],
  workloads: [{ name: "products", type: "virtual", routes }],
  resources: [],
  sandboxes: [],
};
const connection = (published: boolean) => ({ socks: "127.0.0.1:1080", hosts: { published, skipped: [] } });

test.for([
  ["no connection", undefined, "curl"],
  ["names in the hosts file", connection(true), "curl"],
  ["an unprivileged connection", connection(false), "curl --proxy socks5h://127.0.0.1:1080"],
])("the command to try suits %s", ([, summary, curl]) => {
  const tried = (lines: string[]) => lines.at(-1).replace(/^ +Try +/, "");
  const start = `${curl} -H ${shellQuote("x-devtunnel-key: k")}`;
  expect(tried(sandboxLines(report, paint, summary))).toBe(`${start} http://products.shop:8080/`);
  const withEndpoint = { ...report, endpoints: [{ name: "web", target: "http://frontend.shop.svc/cart" }] };
  for (const render of [sandboxLines, routeGroupLines]) {
    expect(tried(render(withEndpoint, paint, summary))).toBe(`${start} http://frontend.shop.svc/cart`);
  }
});
