import { readFileSync } from "node:fs";
import { join } from "node:path";
import { hostAndPort } from "../../net/host-and-port.ts";
import { messageOf, UserError } from "../../util/errors.ts";
import type { KubeTarget } from "../config/target.ts";

const SERVICE_ACCOUNT_FOLDER = "/var/run/secrets/kubernetes.io/serviceaccount";

/** Returns the API server's address inside a pod, with the credentials of the pod's service account. */
export function inClusterTarget(env: NodeJS.ProcessEnv = process.env, folder = SERVICE_ACCOUNT_FOLDER): KubeTarget {
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port = "443" } = env;
  if (!host) throw new UserError("This is not a Kubernetes pod: KUBERNETES_SERVICE_HOST is not set.");
  return {
    context: "in-cluster",
    server: `https://${hostAndPort(host, port)}`,
    namespace: readNamespace(folder),
    ca: { file: join(folder, "ca.crt") },
    user: { tokenFile: join(folder, "token") },
  };
}

function readNamespace(folder: string): string {
  try {
    return readFileSync(join(folder, "namespace"), "utf8").trim();
  } catch (cause) {
    throw new UserError(`The pod has no service account: ${messageOf(cause)}.`, {
      hint: "Set automountServiceAccountToken: true on the pod.",
      cause,
    });
  }
}
