import { expect, onTestFinished, test } from "vitest";
import { until } from "../../support/until.ts";
import { CONFIG_MAPS, namesOf, type Subject } from "./fixtures.ts";

export function watchesContract(subject: () => Subject) {
  const create = (name: string, group: string) =>
    subject().cluster.create(CONFIG_MAPS, subject().namespace, { metadata: { name, labels: { group } } });
  const patch = (name: string, change: object) =>
    subject().cluster.patch(CONFIG_MAPS, subject().namespace, name, change);

  /** `events` lists the object of each notification, and whether the store held it at that moment. */
  async function watch(group: string) {
    const { cluster, namespace } = subject();
    const ending = new AbortController();
    onTestFinished(() => ending.abort());
    const events: string[] = [];
    const onChange = ({ metadata: { name } }) => events.push(`${name} ${store.get(namespace, name) ? "in" : "out"}`);
    const store = await cluster.watch(CONFIG_MAPS, { namespace, labels: { group } }, onChange, ending.signal);
    return { store, events, end: () => ending.abort() };
  }

  test("a watch starts with what exists, and reports each later change after its store shows it", async () => {
    const { cluster, namespace } = subject();
    await create("old", "changes");
    const { store, events } = await watch("changes");
    expect(namesOf(store.items())).toEqual(["old"]);

    await create("new", "changes");
    await create("unrelated", "other");
    await patch("new", { data: { a: "1" } });
    await cluster.delete(CONFIG_MAPS, namespace, "old");
    await until(() => events.includes("old out"));
    expect(events).toEqual(["new in", "new in", "old out"]);
    expect(store.items()).toMatchObject([{ data: { a: "1" } }]);
    expect(store.problem).toBeUndefined();
  });

  test("an object enters and leaves a watch with its labels", async () => {
    await create("mover", "outside");
    const { events } = await watch("inside");
    await patch("mover", { metadata: { labels: { group: "inside" } } });
    await patch("mover", { metadata: { labels: { group: null } } });
    await until(() => events.length === 2);
    expect(events).toEqual(["mover in", "mover out"]);
  });

  test("an aborted watch gets no more events", async () => {
    const [ended, open] = [await watch("ending"), await watch("ending")];
    ended.end();
    await create("late", "ending");
    await until(() => open.events.length > 0);
    expect(ended.events).toEqual([]);
  });
}
