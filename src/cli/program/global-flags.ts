import { Option } from "@commander-js/extra-typings";

/** The flags that every command takes, before or after its name. */
export const GLOBAL_FLAGS = [
  new Option("--config <file>", "the file that holds your profiles"),
  new Option("--profile <name>", "the profile to use (also --cluster)"),
  new Option("--cluster <name>").hideHelp().conflicts("profile"),
  new Option("--kubeconfig <file>", "the kubeconfig to use"),
  new Option("--context <name>", "the kube context to use"),
  new Option("-n, --namespace <name>", "the namespace to work in"),
  new Option("-o, --output <format>", "how to print the result")
    .choices(["text", "json", "yaml", "markdown"])
    .default("text"),
  new Option("-v, --verbose", "show each step, and an error's stack trace"),
] as const;
