import { expect, test } from "vitest";
import { resolveProfile } from "../../src/shared/config/resolve-profile.ts";
import { scratchFolder } from "../support/folders.ts";

const read = (entry) =>
  resolveProfile(
    {},
    {
      HOME: scratchFolder({ ".config/devtunnel/config.yaml": `profiles:\n  dev:\n    forwards:\n      - ${entry}\n` }),
    },
  );

test.each([
  "svc/db 5432",
  "{ target: svc/db, ports: 5432 }",
  "{ target: svc/db, ports: [5432] }",
  '{ target: " svc/db", ports: ["5432"], namespace: }',
])("the entry %s means the same as the others", async (entry) => {
  expect((await read(entry)).forwards).toEqual([{ target: "svc/db", ports: ["5432"] }]);
});

test.each([
  ["svc/db", "a target and its ports"],
  ["{ target: svc/db }", 'needs the key "ports"'],
  ["{ ports: 80 }", 'either "target" or "selector"'],
  ["{ target: svc/db, ports: [80-81:80] }", "must be a port"],
  ["{ target: svc/db, ports: 80, adress: localhost }", 'Did you mean "address"?'],
])("the entry %s is refused with its line", async (entry, why) => {
  const { message, hint } = await read(entry).catch((error) => error);
  expect(`${message} ${hint}`).toContain(why);
  expect(message).toMatch(/config\.yaml:4/);
});
