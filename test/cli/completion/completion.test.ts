import { spawn } from "node:child_process";
import { existsSync, mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { completionsFor } from "../../../src/cli/completion/completion.ts";
import { sampleCluster } from "../../daemon/setup.ts";
import { CLI } from "../../support/cli.ts";
import { scratchFolder } from "../../support/folders.ts";
import { needs, needsProgram } from "../../support/platform.ts";
import { newUser, sampleApiServer, writeKubeconfig } from "../setup.ts";

const ARN = "arn:aws:eks:eu-west-1:1:cluster/shop";

async function offered(...words) {
  const offers = await completionsFor(words);
  return offers === "files" ? offers : offers.map(({ word }) => word);
}

/** A home with a kubeconfig, where some contexts' names would be commands to a careless shell. */
function homeWithContexts() {
  const home = scratchFolder();
  const names = [ARN, "a$(touch ran)", "a`touch ran`", "a;touch ran", "a\n:0", "a\x1b[2J"];
  const contexts = names.map((name) => ({ name, context: { cluster: "c", user: "u" } }));
  writeFileSync(join(home, "kubeconfig"), JSON.stringify({ contexts }));
  return home;
}

test.each([
  ["dis", ["disconnect", "disable"]],
  ["-n shop sb get-", ["get-env", "get-files"]],
  ["help agent un", ["uninstall"]],
  ["intercept products --mi", ["--mirror"]],
  ["agent logs --kube", ["--kubeconfig"]],
  ["status --clu", []],
  ["intercept products --via s", ["selector", "slices"]],
  ["status -o y", ["yaml"]],
  ["status --output=j", ["--output=json"]],
  ["intercept products --key ", []],
  ["completion ", ["bash", "zsh", "fish"]],
  ["sandbox apply -f ", "files"],
  ["run products -- npm --ke", "files"],
  ["nonsense ", []],
])("`%s` is completed with %j", async (line, expected) => {
  expect(await offered(...line.split(" "))).toEqual(expected);
});

test("contexts and profiles come from the files that the line names, and a broken file gives none", async () => {
  const home = homeWithContexts();
  const config = join(home, "config.yaml");
  expect(await offered("--kubeconfig", join(home, "kubeconfig"), "--context", "")).toEqual([ARN]);
  writeFileSync(config, "profiles:\n  staging:\n    kubeContext: one\n");
  expect(await offered(`--config=${config}`, "connect", "--profile", "")).toEqual(["staging"]);
  writeFileSync(config, "profiles: [");
  expect(await offered(`--config=${config}`, "connect", "--profile", "")).toEqual([]);
});

test("Services and namespaces are those of the connection", async () => {
  const user = newUser();
  writeKubeconfig(user, (await sampleApiServer(await sampleCluster())).target);
  const complete = async (...words) => (await user.run("__complete", ...words)).stdout;
  expect(await complete("intercept", "pro")).toBe(":4\n");
  await user.run("connect", "--unprivileged");
  expect(
    await Promise.all([complete("run", "pro"), complete("env", "products."), complete("list", "-n", "sh")]),
  ).toEqual(["products\n:4\n", "products.shop\n:4\n", "shop\n:4\n"]);
});

/** What is typed before Tab, and the words that the shell then has. */
const TYPED = [
  ["devtunnel interc", "devtunnel intercept"],
  ["kubectl-devtunnel agent logs --fo", "kubectl-devtunnel agent logs --follow"],
  ["devtunnel status --output=j", "devtunnel status --output=json"],
  ["devtunnel --context a", `devtunnel --context ${ARN}`],
  ["devtunnel --context arn:aws:e", `devtunnel --context ${ARN}`],
  ["devtunnel --kubeconfig=kubec", "devtunnel --kubeconfig=kubeconfig"],
  ["devtunnel sandbox apply -f kubec", "devtunnel sandbox apply -f kubeconfig"],
];

/** Presses Tab after each line on a terminal, and has the shell print the line in place of running it. */
const atTerminal = (shell, setup) => ({
  command: ["script", "-qec", shell, "/dev/null"],
  input: [setup, ...TYPED.map(([typed]) => `${typed}\t\x01printf '%s ' = \x05; echo`), "exit", ""].join("\n"),
});
const fishLine = ([typed]) =>
  `echo = ${typed.replace(/ \S+$/, "")} (complete -C '${typed}' | string split -f1 \\t)[1] ''`;
const SHELLS = {
  bash: atTerminal("bash --norc", 'eval "$(devtunnel completion bash)"'),
  zsh: atTerminal("zsh -f", 'bindkey -e; autoload compinit; compinit -uD; eval "$(devtunnel completion zsh)"'),
  fish: {
    command: ["fish", "--no-config", "-c", ["devtunnel completion fish | source", ...TYPED.map(fishLine)].join("\n")],
  },
};

test.for(Object.keys(SHELLS))("%s completes under both names, and runs no name", async (shell) => {
  needs("sh");
  const { command, input } = SHELLS[shell];
  for (const program of [shell, command[0]]) needsProgram(program);
  const home = homeWithContexts();
  mkdirSync(join(home, "bin"));
  for (const name of ["devtunnel", "kubectl-devtunnel"]) symlinkSync(CLI, join(home, "bin", name));
  const env = {
    PATH: [join(home, "bin"), process.env.PATH].join(delimiter),
    HOME: home,
    TERM: "xterm",
    KUBECONFIG: join(home, "kubeconfig"),
    DEVTUNNEL_STATE_DIR: join(home, "state"),
  };
  const child = spawn(command[0], command.slice(1), { cwd: home, env });
  onTestFinished(() => void child.kill("SIGKILL"));
  if (input) child.stdin.write(input);
  const lines = (await text(child.stdout)).matchAll(/= ((?:kubectl-)?devtunnel [^;\r\n\p{Cc}]*) \r?\n/gu);
  expect([...lines].map(([, line]) => line)).toEqual(TYPED.map(([, completed]) => completed));
  expect(existsSync(join(home, "ran"))).toBe(false);
});
