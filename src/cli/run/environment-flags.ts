// The flags that say how to read a workload's environment. `run`, `env`, `sandbox get-env` and `sandbox get-files`
// share them.
import { Option } from "@commander-js/extra-typings";
import { collect, flagGroup } from "../command.ts";

export const READING_FLAGS = flagGroup("Reading the workload:", [
  new Option("-c, --container <name>", "which container to read, if the pod has several"),
  new Option("--no-secrets", "leave out the variables and files that come from Secrets"),
  new Option("--service-account-token", "request a token for the pod's service account, and add it to the files"),
]);

export const VARIABLE_FLAGS = flagGroup("Choosing variables:", [
  new Option(
    "--include <name>",
    "keep a variable that describes the container's machine, such as PATH, or '*' for all; repeatable",
  ).argParser(collect),
  new Option("--exclude <name>", "leave out a variable; * matches any text; repeatable").argParser(collect),
  new Option("--service-links <hosts>", "what variables such as NAME_SERVICE_HOST hold (default: names)").choices([
    "names",
    "addresses",
    "none",
  ]),
  new Option("--local-paths", "point each variable that names a mounted file at its local copy"),
]);
