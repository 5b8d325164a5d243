import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { startCli } from "../support/cli.ts";
import { fixtureJson } from "./fixtures.ts";

const DESCRIBE_COMMAND = fileURLToPath(new URL("describe-command.cjs", import.meta.url));

/** The fixture lists the global flags once, under the program itself. */
const commands = fixtureJson("commands.json");
const globalFlags = commands[0].flags;

/** Asks the built CLI what it accepts after these words. */
async function describeCommand(words: string[]) {
  const env = { NODE_OPTIONS: `--require ${JSON.stringify(DESCRIBE_COMMAND)}` };
  const { code, stderr } = await startCli(words, { env }).ended;
  expect(code, stderr).toBe(0);
  return JSON.parse(stderr);
}

/** More choices than the release had are fine. */
const withAtLeast = (choices) => choices && expect.arrayContaining(choices);

test.each(commands.map((command) => [command.name, command]))("%s accepts what it did", async (name, released) => {
  const today = await describeCommand([...name.split(" ").slice(1), "--help"]);
  expect(today.name).toBe(name);

  for (const [index, argument] of released.arguments.entries()) {
    const expected = { ...argument, choices: withAtLeast(argument.choices) };
    expect(today.arguments[index], `argument ${index + 1}`).toEqual(expected);
  }
  const newArguments = today.arguments.slice(released.arguments.length);
  expect(newArguments.filter(({ required }) => required)).toEqual([]);

  const releasedFlags = { ...globalFlags, ...released.flags };
  for (const [long, flag] of Object.entries(releasedFlags)) {
    const found = today.flags[long];
    expect(found, long).toBeDefined();
    // A flag may gain a short form, an opposite, and conflicts with flags that are new.
    const withoutAdditions = {
      ...found,
      short: flag.short && found.short,
      opposite: flag.opposite && found.opposite,
      conflicts: found.conflicts.filter((other) => other in releasedFlags).sort(),
    };
    const expected = { ...flag, choices: withAtLeast(flag.choices), conflicts: flag.conflicts.toSorted() };
    expect(withoutAdditions, long).toEqual(expected);
  }
  const newFlags = Object.entries(today.flags).filter(([long]) => !(long in releasedFlags));
  expect(newFlags.filter(([, { mandatory }]) => mandatory)).toEqual([]);
});

const aliases = commands.flatMap(({ name, aliases }) => aliases.map((alias) => [alias, name]));

test.each(aliases)("%s is still another name for %s", async (alias, name) => {
  const parents = name.split(" ").slice(1, -1);
  expect(await describeCommand([...parents, alias, "--help"])).toMatchObject({ name });
});

test.each([
  [["-h"], "devtunnel"],
  [["intercept", "-h"], "devtunnel intercept"],
  [["help", "intercept"], "devtunnel intercept"],
  [["sandbox", "help", "apply"], "devtunnel sandbox apply"],
])("%j shows the help of %s", async (words, name) => {
  expect(await describeCommand(words)).toMatchObject({ name });
});

test("the completion scripts that users have installed still get their offers from __complete", async () => {
  const { stdout } = await startCli(["__complete", "intercept", "--via", "sl"], { env: {} }).ended;
  expect(stdout).toBe("slices\n:4\n");
});
