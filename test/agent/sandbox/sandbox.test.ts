import { expect, onTestFinished, test, vi } from "vitest";
import { MemoryCluster } from "../../../src/demo/kubernetes/memory-cluster.ts";
import { forkOf } from "../../cli/sandbox/files.ts";
import { sandboxShop } from "../../cli/sandbox/setup.ts";
import { until } from "../../support/until.ts";

test("of two applies that begin a new sandbox at once, one gets the lease, however long their checks take", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  onTestFinished(() => void vi.useRealTimers());
  const shop = await sandboxShop();
  const checking = [];
  const { list } = MemoryCluster.prototype;
  const slow = vi.spyOn(MemoryCluster.prototype, "list").mockImplementation(async function (kind, scope) {
    if (kind.plural === "networkpolicies") await new Promise((resolve) => checking.push(resolve));
    return list.call(this, kind, scope);
  });
  onTestFinished(() => slow.mockRestore());
  const begin = (lease) => {
    const spec = { forks: [{ ...forkOf("products"), name: "fork" }] };
    const shapes = { fork: { labels: { app: "products" }, ports: { http: 8080 } } };
    const draft = { spec, shapes, resources: [], namespaces: ["shop"], force: false };
    return shop.agent("begin", { name: "pr", lease, draft, forkLabels: {} }).then(
      () => "leased",
      (error) => error.code ?? error.message,
    );
  };

  const first = begin("one");
  await until(() => checking.length === 1);
  vi.advanceTimersByTime(1000);
  const second = begin("two");
  await until(() => checking.length === 2);
  slow.mockRestore();
  for (const goOn of checking) goOn();
  expect(await Promise.all([first, second])).toEqual(["leased", "sandbox-busy"]);
});
