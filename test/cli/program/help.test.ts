import { expect, test } from "vitest";
import { buildProgram, loadCommand } from "../../../src/cli/program/program.ts";

const walk = (command, path = []) => [
  { command, path: path.join(" ") },
  ...command.commands.flatMap((each) => walk(each, [...path, each.name()])),
];

async function wholeProgram() {
  const program = buildProgram();
  for (const { command } of walk(program)) await loadCommand(command);
  return program;
}

const PATHS = walk(await wholeProgram()).map(({ path }) => path);

/** Parses a command line, and stops before the command would run. */
async function parse(words) {
  const program = await wholeProgram();
  const result = { printed: "", reached: undefined };
  const write = (text) => (result.printed += text);
  for (const { command, path } of walk(program)) {
    command.configureOutput({ writeOut: write, writeErr: write, getOutHelpWidth: () => 80 });
    const reach = () => {
      result.reached = path;
    };
    command.on("afterHelp", reach).action(reach);
  }
  try {
    program.parse(words, { from: "user" });
  } catch (error) {
    if (error.exitCode !== 0) throw new Error(`devtunnel ${words.join(" ")}: ${error.message}`);
  }
  return result;
}

/** The words that a shell would give devtunnel. */
function wordsOf(example) {
  const [, line] = /devtunnel (.*?)(?:\)"| [#|>] |$)/.exec(example);
  return line.match(/'[^']*'|"[^"]*"|\S+/g).map((word) => word.replace(/^(['"])(.*)\1$/, "$2"));
}

test.each(PATHS)("the help of `devtunnel %s` has examples of it that parse", async (path) => {
  const { printed } = await parse([...path.split(" ").filter(Boolean), "--help"]);
  const examples = printed.split(/^Examples?:\n/m)[1].split("\n");
  expect(examples.pop()).toBe("");
  expect(examples).not.toEqual([]);
  for (const example of examples) expect((await parse(wordsOf(example))).reached).toMatch(new RegExp(`^${path}`));
});

test("the first page of help has each command in a group, on one line", async () => {
  const { printed } = await parse(["--help"]);
  expect(printed).not.toContain("\nCommands:");
  expect(printed.slice(printed.indexOf("Reach the cluster:"))).not.toMatch(/^ {3}/m);
});
