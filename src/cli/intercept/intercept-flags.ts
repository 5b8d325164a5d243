// The flags of the commands that divert a Service and take some of its requests.
import { Option } from "@commander-js/extra-typings";
import { collect, flagGroup } from "../command.ts";

export const KEY_FLAG = new Option("--key <key>", "the routing key to use in place of your own");

export const MATCHING_FLAGS = flagGroup("Choosing requests:", [
  KEY_FLAG,
  new Option("--header <name=value>", "also take requests with this header; repeatable").argParser(collect),
  new Option("--cookie <name=value>", "also take requests with this cookie; repeatable").argParser(collect),
  new Option("--query <name=value>", "also take requests with this query parameter; repeatable").argParser(collect),
  new Option("--path <prefix>", "also take requests below this path; repeatable").argParser(collect),
  new Option("--client-ip <cidr>", "also take requests from these addresses; repeatable").argParser(collect),
  new Option("--match <how>", "whether a request must fit any or all of those").choices(["any", "all"]).default("any"),
  new Option("--all", "take all traffic that no other route takes, even if it is not HTTP"),
]);

export const VIA_FLAG = new Option(
  "--via <strategy>",
  "how to take the requests; the default is the safest way that works",
).choices(["selector", "slices", "istio", "gateway", "pod"]);

export const DIVERTING_FLAGS = flagGroup("Diverting the Service:", [
  VIA_FLAG,
  new Option("--force", "divert even if that changes who may call the Service, or which pod a caller gets"),
  new Option("--restart", "restart the Service's pods once, so that callers with old connections dial again"),
  new Option("--no-restart", "never ask to restart the pods"),
  new Option("--no-check-callers", "do not look into pods for callers whose requests cannot be taken"),
]);
