import { DAEMON_API } from "../../src/shared/protocol/daemon/api.ts";
import { FORWARDER_API } from "../../src/shared/protocol/forwarder/api.ts";
import { RELAY_API } from "../../src/shared/protocol/gateway/api.ts";
import { HELPER_API } from "../../src/shared/protocol/helper/api.ts";
import { PREVIEW_API } from "../../src/shared/protocol/preview/calls.ts";
import { SANDBOX_API } from "../../src/shared/protocol/sandbox/calls.ts";
import { AGENT_API, LAPTOP_API } from "../../src/shared/protocol/tunnel/messages.ts";

/** Each set of calls whose two ends may be of different releases, under the name that the fixtures give it. */
export const APIS = [
  ["agent", AGENT_API],
  ["laptop", LAPTOP_API],
  ["sandboxes", SANDBOX_API],
  ["previews", PREVIEW_API],
  ["relay", RELAY_API],
  ["daemon", DAEMON_API],
  ["forwarder", FORWARDER_API],
  ["root helper", HELPER_API],
] as const;
