import { createHash } from "node:crypto";
import { readFile } from "node:fs/promises";
import { gzipSync } from "node:zlib";
import { codeOf, UserError } from "../../util/errors.ts";
import { builtFile } from "../../util/package.ts";

export const CODE_FOLDER = "/devtunnel";
export const AGENT_COMMAND: string[] = ["sh", `${CODE_FOLDER}/parent.sh`, "node", `${CODE_FOLDER}/agent.cjs`];
export const RELAY_COMMAND: string[] = ["node", `${CODE_FOLDER}/relay.cjs`];

/** `kubectl apply` copies an object into an annotation, and those hold 256 KiB. The rest of the object is small. */
const MAX_PACKED_BYTES = 250 << 10;

/** The root file system is read-only, so the code is unpacked in memory. */
const LOADER = `const packed = require("node:fs").readFileSync(__filename + ".gz");
module._compile(require("node:zlib").gunzipSync(packed).toString(), __filename);
`;

/**
 * The container's first process. The kubelet waits ever longer to restart a container, so this restarts the agent itself.
 * It gives up only on an agent that has never come up, because that is how the kubelet learns the reason.
 */
const SUPERVISOR_SCRIPT = `stopping= child= has_run= deaths=0 failures=0
trap 'stopping=1; kill -TERM $child 2>/dev/null' TERM INT
while [ -z "$stopping" ]; do
  started=$(date +%s)
  "$@" &
  child=$!
  [ -n "$stopping" ] && kill -TERM $child
  # A signal ends the wait, but not the child.
  while wait $child; status=$?; kill -0 $child 2>/dev/null; do :; done
  [ -n "$stopping" ] && exit $status
  child=
  if [ $(($(date +%s) - started)) -ge 10 ]; then has_run=1 deaths=0; fi
  deaths=$((deaths + 1))
  [ $status -lt 128 ] && failures=$((failures + 1))
  [ -z "$has_run" ] && [ $failures -ge 4 ] && exit $((status ? status : 1))
  echo "The agent ended with status $status; starting it again." >&2
  [ $deaths -le 5 ] || sleep 1
done
`;

interface PackedCode {
  /** Of what runs and not of its compressed form, which differs between versions of Node. */
  hash: string;
  data: Record<string, string>;
  binaryData: Record<string, string>;
}

type Program = "agent" | "relay";

export async function readBundle(program: Program): Promise<string> {
  const path = builtFile(`${program}.cjs`);
  try {
    return await readFile(path, "utf8");
  } catch (error) {
    if (codeOf(error) !== "ENOENT") throw error;
    const hint = "Install devtunnel again, or in a checkout run `npm run build`.";
    throw new UserError(`The ${program}'s code is missing: there is no ${path}.`, { hint, cause: error });
  }
}

/** The files of the agent's ConfigMap. */
export function packAgentCode(code: string): PackedCode {
  return pack("agent", code, { "parent.sh": SUPERVISOR_SCRIPT });
}

/** Nobody's requests wait for a relay, so the kubelet's own restarts will do. */
export function packRelayCode(code: string): PackedCode {
  return pack("relay", code, {});
}

function pack(program: Program, code: string, scripts: Record<string, string>): PackedCode {
  const packed = gzipSync(code, { level: 9 }).toString("base64");
  if (packed.length > MAX_PACKED_BYTES) {
    throw new UserError(
      `The ${program}'s code packs to ${packed.length >> 10} KiB; ${MAX_PACKED_BYTES >> 10} KiB fit.`,
    );
  }
  return {
    hash: shortHash([...Object.values(scripts), LOADER, code]),
    data: { ...scripts, [`${program}.cjs`]: LOADER },
    binaryData: { [`${program}.cjs.gz`]: packed },
  };
}

export function shortHash(value: unknown): string {
  return createHash("sha256").update(JSON.stringify(value)).digest("hex").slice(0, 10);
}
