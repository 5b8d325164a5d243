// Neither the agent nor the relay has an image of its own. Each is one bundled file, which is compressed into a
// ConfigMap and mounted into a stock Node image. This file builds that ConfigMap's content and the pod's spec.
import { createHash } from "node:crypto";
import { readFile } from "node:fs/promises";
import { gzipSync } from "node:zlib";
import { codeOf, UserError, usageError } from "../../util/errors.ts";
import { builtFile } from "../../util/package.ts";

/** The `node` user of Node's own images. */
const USER_ID = 1000;
/**
 * How long the pod stays on a failed node. What it serves is down meanwhile, and Kubernetes' default is five minutes.
 */
const TOLERATION_SECONDS = 10;

export const CODE_FOLDER = "/devtunnel";
export const AGENT_COMMAND: string[] = ["sh", `${CODE_FOLDER}/parent.sh`, "node", `${CODE_FOLDER}/agent.cjs`];
export const RELAY_COMMAND: string[] = ["node", `${CODE_FOLDER}/relay.cjs`];

/** `kubectl apply` copies the whole object into an annotation, and annotations hold at most 256 KiB. */
const MAX_PACKED_BYTES = 250 << 10;

/** The script that Node starts. It unpacks the code in memory, because the root file system is read-only. */
const LOADER = `const packed = require("node:fs").readFileSync(__filename + ".gz");
module._compile(require("node:zlib").gunzipSync(packed).toString(), __filename);
`;

/**
 * The first process of the agent's container. It restarts a crashed agent at once, whereas the kubelet would back off
 * for longer each time. It exits only if the agent has never started properly, so that the pod's status shows why.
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
  /** A hash of the uncompressed code, because the compressed bytes differ between versions of Node. */
  hash: string;
  data: Record<string, string>;
  binaryData: Record<string, string>;
}

type Program = "agent" | "relay" | "router";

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

/** Builds the files of the agent's ConfigMap. */
export function packAgentCode(code: string): PackedCode {
  return pack("agent", code, { "parent.sh": SUPERVISOR_SCRIPT });
}

/**
 * The relay gets no supervisor script. No Service's traffic depends on it, so the kubelet's restarts are fast enough.
 */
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

export function assertImageName(image: string): void {
  if (!/^[!-~]+$/.test(image)) throw usageError(`${JSON.stringify(image)} is not the name of an image.`);
}

export interface SecretMount {
  volume: string;
  secret: string;
  folder: string;
}

interface PodOptions {
  account: string;
  graceSeconds: number;
  /** The name of the ConfigMap that holds the code. */
  configMap: string;
  secrets: SecretMount[];
  container: { name: string; image: string; command: string[]; env: object[]; readinessProbe: object };
  /** OpenShift assigns the user id itself, and refuses a pod that sets one. */
  openShift: boolean;
}

/** Builds the spec of a pod that runs code from a ConfigMap, within the `restricted` Pod Security profile. */
export function nodePodSpec({ account, graceSeconds, configMap, secrets, container, openShift }: PodOptions): object {
  assertImageName(container.image);
  return {
    serviceAccountName: account,
    automountServiceAccountToken: true,
    enableServiceLinks: false,
    terminationGracePeriodSeconds: graceSeconds,
    nodeSelector: { "kubernetes.io/os": "linux" },
    tolerations: ["not-ready", "unreachable"].map((taint) => ({
      key: `node.kubernetes.io/${taint}`,
      operator: "Exists",
      effect: "NoExecute",
      tolerationSeconds: TOLERATION_SECONDS,
    })),
    securityContext: {
      runAsNonRoot: true,
      ...(openShift ? {} : { runAsUser: USER_ID, runAsGroup: USER_ID }),
      seccompProfile: { type: "RuntimeDefault" },
    },
    containers: [
      {
        ...container,
        // All four values are set, because a ResourceQuota on any of them refuses a pod that leaves it out.
        resources: { requests: { cpu: "50m", memory: "96Mi" }, limits: { cpu: "1", memory: "512Mi" } },
        securityContext: {
          allowPrivilegeEscalation: false,
          readOnlyRootFilesystem: true,
          capabilities: { drop: ["ALL"] },
        },
        terminationMessagePolicy: "FallbackToLogsOnError",
        volumeMounts: [
          { name: "code", mountPath: CODE_FOLDER, readOnly: true },
          ...secrets.map(({ volume, folder }) => ({ name: volume, mountPath: folder, readOnly: true })),
        ],
      },
    ],
    volumes: [
      { name: "code", configMap: { name: configMap } },
      ...secrets.map(({ volume, secret }) => ({ name: volume, secret: { secretName: secret } })),
    ],
  };
}
