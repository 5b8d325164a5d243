import { usageError } from "../../util/errors.ts";
import { CODE_FOLDER } from "./code.ts";

export const DEFAULT_IMAGE = "node:22-alpine";

/** The `node` user of Node's own images. */
const USER_ID = 1000;
/** What a pod of ours serves is down while a lost node holds it, and the default is five minutes. */
const TOLERATION_SECONDS = 10;

export interface SecretMount {
  volume: string;
  secret: string;
  folder: string;
}

interface PodOptions {
  account: string;
  graceSeconds: number;
  /** Holds the code. */
  configMap: string;
  secrets: SecretMount[];
  container: { name: string; image: string; command: string[]; env: object[]; readinessProbe: object };
  /** OpenShift assigns the user itself, and refuses a pod that names one. */
  openShift: boolean;
}

/** A pod that runs code from a ConfigMap in a stock Node image, within the `restricted` Pod Security profile. */
export function nodePodSpec({ account, graceSeconds, configMap, secrets, container, openShift }: PodOptions): object {
  if (!/^[!-~]+$/.test(container.image)) {
    throw usageError(`${JSON.stringify(container.image)} is not the name of an image.`);
  }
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
        // All four are set, because a quota on any of them refuses a pod that leaves it out.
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
