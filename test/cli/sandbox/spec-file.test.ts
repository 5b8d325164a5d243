import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { readPluginFile } from "../../../src/cli/sandbox/plugins.ts";
import { readRouteGroupFile, readSandboxFile } from "../../../src/cli/sandbox/sandbox-file.ts";
import { groupSelects, matchesGlob } from "../../../src/shared/protocol/sandbox/route-group.ts";
import { fileWith } from "./files.ts";

const SANDBOX = `#!/usr/bin/env signadot sandbox apply -f
name: "@{user}-cart"
spec:
  cluster: staging
  description: "The cart, by @{ user }"
  labels: { pull-request: 482 }
  ttl: { duration: 2d, offsetFrom: updatedAt }
  resources:
  - { name: db, plugin: postgres, params: { size: small } }
  forks:
  - forkOf: { kind: Deployment, namespace: shop, name: cart }
    customizations:
      images:
      - image: shop/cart:4f2a
      env:
      - { name: DEBUG, container: cart, operation: delete }
      - name: DB
        valueFrom: { resource: { name: db, outputKey: provision.url } }
      - name: PRICES
        valueFrom:
          fork:
            forkOf: { kind: ArgoRollout, namespace: shop, name: prices }
            expression: "{{.Service.Host}}:{{.Service.Port}}"
      patch:
        type: strategic
        value: |
          spec: { replicas: 2 }
  - forkOf: { kind: ArgoRollout, namespace: shop, name: prices }
  local:
  - name: my-web
    from: { kind: Deployment, namespace: shop, name: web }
    mappings:
    - { port: "@{port}", toLocal: "localhost:3000" }
    files:
    - path: /etc/web/key
      valueFrom: { secret: { name: web, key: key, optional: true } }
  defaultRouteGroup:
    endpoints:
    - { name: web, target: "http://web.shop.deploy:@{port}" }
`;
const SET = ["user=ana", "port=8080"];

const GROUP = `name: cart
spec:
  cluster: staging
  description: All of the new cart
  match:
    all:
    - label: { key: feature, value: "cart*" }
    - any:
      - label: { key: team, value: web }
      - label: { key: urgent, value: "*" }
  endpoints:
  - { name: web, target: "grpc://web.shop.svc:9090" }
`;

const PLUGIN = `name: queue
spec:
  description: A queue for each sandbox
  runner:
    image: tools
    namespace: shop
    podTemplateOverlay: |
      spec: { serviceAccountName: queues }
  create:
  - name: provision
    inputs:
    - { name: region, valueFromSandbox: true, as: { env: REGION } }
    outputs:
    - { name: url, valueFromPath: /tmp/url }
    script: "@{embed: ./make.sh}"
  delete:
  - name: remove
    inputs:
    - { name: url, valueFromStep: { name: provision, output: url }, as: { path: /in/url } }
    script: remove-queue
`;
const SCRIPT = { "make.sh": "#!/bin/sh\r\necho @{not-expanded}\r\n" };

describe("files in Signadot's shape", () => {
  test("a sandbox", async () => {
    const { name, spec } = await readSandboxFile(fileWith(SANDBOX), SET);
    expect({ name, ...spec }).toMatchObject({
      name: "ana-cart",
      description: "The cart, by ana",
      labels: { "pull-request": "482" },
      local: [{ mappings: [{ port: 8080 }] }],
      defaultRouteGroup: { endpoints: [{ target: "http://web.shop.deploy:8080" }] },
    });
  });

  test("a route group", async () => {
    const { match } = (await readRouteGroupFile(fileWith(GROUP), [])).spec;
    const labels = [
      { feature: "cart-2", team: "web" },
      { feature: "cart", urgent: "" },
      { feature: "cart" },
      { team: "web" },
    ];
    expect(labels.map((each) => groupSelects(match, each))).toEqual([true, true, false, false]);
  });

  test("a plugin, whose embedded script gets Unix line ends and is not expanded again", async () => {
    const { spec } = await readPluginFile(fileWith(PLUGIN, SCRIPT), []);
    expect(spec.create[0].script).toBe("#!/bin/sh\necho @{not-expanded}\n");
  });

  test("what get prints", async () => {
    const { name, spec } = await readSandboxFile(fileWith(SANDBOX), SET);
    const printed = { name, spec, routingKey: "abc", createdAt: "2026-01-01T00:00:00Z", status: { ready: true } };
    expect((await readSandboxFile(fileWith(printed), [])).spec).toEqual(spec);
  });
});

describe("templates", () => {
  const labelsOf = async (labels, settings, beside = {}) =>
    (await readSandboxFile(fileWith({ name: "a", spec: { labels } }, beside), settings)).spec.labels;

  test("a value stays text, whatever it holds", async () => {
    const check = async (value) => {
      expect(await labelsOf({ a: "<@{value}>" }, [`value=${value}`])).toEqual({ a: `<${value}>` });
    };
    await check('"\nforks: [@{other}] $& # x');
    await fc.assert(fc.asyncProperty(fc.string({ unit: "binary" }), check), { seed: 6, numRuns: 30 });
  });

  test("[yaml] gives data, and [binary] base64", async () => {
    expect(await labelsOf("@{all[yaml]}", ["all={a: b}"])).toEqual({ a: "b" });
    expect(await labelsOf("@{embed[yaml]: l.yaml}", [], { "l.yaml": "a: b" })).toEqual({ a: "b" });
    expect(await labelsOf({ a: "@{v[yaml]}", b: "@{embed[binary]: k}" }, ["v=1.10"], { k: Buffer.of(0, 255) })).toEqual(
      { a: "1.10", b: "AP8=" },
    );
  });
});

describe("an invalid file is refused with its line, field and cause", () => {
  const refuses =
    (read, text, beside = {}) =>
    async (from, to, message) => {
      expect(text).toContain(from);
      const reading = read(fileWith(text.replace(from, to), beside), SET);
      await expect(reading).rejects.toMatchObject({
        code: "usage",
        message: expect.stringContaining(`spec.yaml:${message}`),
      });
    };

  test.each([
    ["@{user}-cart", "@{usr}-cart", "2: name uses @{usr}, which is not set"],
    ["@{user}-cart", "@{user[yaml]}-cart", "2: name must hold nothing but @{user[yaml]}"],
    ["@{user}-cart", "Cart_1", "2: name must be up to 63 lower-case"],
    ["  cluster: staging", "  middleware: []", '4: unknown key "middleware" in spec'],
    ["2d", "2 days", "7: spec.ttl.duration must be a length of time"],
    ["kind: Deployment", "kind: CronJob", '11: spec.forks[0].forkOf.kind cannot be "CronJob"'],
    ["namespace: shop, name: cart", "name: cart", '11: spec.forks[0].forkOf needs the key "namespace"'],
    ["operation: delete", "operation: delete, value: x", "16: spec.forks[0].customizations.env[0] deletes"],
    [
      "name: db, outputKey",
      "name: dv, outputKey",
      "18: spec.forks[0].customizations.env[1].valueFrom.resource.name names no resource",
    ],
    [".Service.Port", ".Pod.IP", "23: spec.forks[0].customizations.env[2].valueFrom.fork.expression may use only"],
    ["type: strategic", "type: json", "26: spec.forks[0].customizations.patch.value must be a list"],
    ["replicas: 2 }", "replicas: 2", "26: spec.forks[0].customizations.patch.value is neither YAML nor JSON"],
    ["shop, name: web }", "shop, name: cart }", '31: spec.local[0].from repeats "Deployment cart.shop"'],
    ['port: "@{port}"', "port: 70000", "33: spec.local[0].mappings[0].port must be a port"],
    ["http://web", "web", "39: spec.defaultRouteGroup.endpoints[0].target must be a URL"],
  ])("sandbox: %s as %s", refuses(readSandboxFile, SANDBOX));

  test.each([
    ["- any:", "- either:", '8: unknown key "either" in spec.match.all[1]'],
    ["    all:", "    label: { key: a, value: b }\n    all:", "5: spec.match needs exactly one"],
    ["key: team, ", "", '9: spec.match.all[1].any[0].label needs the key "key"'],
  ])("route group: %s as %s", refuses(readRouteGroupFile, GROUP));

  test.each([
    ["./make.sh", "./gone.sh", "15: spec.create[0].script embeds"],
    ["valueFromSandbox: true, ", "", "12: spec.create[0].inputs[0] needs exactly one"],
    ["/tmp/url", "url", "14: spec.create[0].outputs[0].valueFromPath must be the absolute path"],
    ["output: url", "output: uri", "19: spec.delete[0].inputs[0].valueFromStep.output names no output of provision"],
    ["spec: { serviceAccountName: queues }", "- a", "7: spec.runner.podTemplateOverlay must be a mapping"],
  ])("plugin: %s as %s", refuses(readPluginFile, PLUGIN, SCRIPT));
});

test("a glob matches what the same regular expression does", () => {
  const text = (units) => fc.string({ unit: fc.constantFrom(...units), maxLength: 7 });
  const agrees = (glob, value) =>
    matchesGlob(glob, value) === new RegExp(`^${glob.replaceAll("*", ".*").replaceAll("?", ".")}$`).test(value);
  fc.assert(fc.property(text("ab*?"), text("ab*"), agrees), { seed: 6, numRuns: 2000 });
});
