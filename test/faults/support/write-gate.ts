// Cuts the real agent off between two writes: an admission webhook holds one of them while the agent is killed.
import { once } from "node:events";
import { createServer } from "node:https";
import type { AddressInfo } from "node:net";
import { json } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import { kubectl } from "../../cluster/support/kubectl.ts";
import { certificateFor } from "../../support/certificates.ts";
import { until } from "../../support/until.ts";
import type { Stage } from "./stage.ts";

export interface Cut {
  /** The write that was refused, such as `create services`. */
  write: string;
  killedAt: number;
}

interface WriteGate {
  /**
   * Runs `command`. The agent's first `allowed` writes pass; at the next it is killed, and that write is refused.
   * `cut` is missing if it made no more than those.
   */
  cutAfter<T>(allowed: number, command: () => Promise<T>): Promise<{ outcome: T; cut: Cut | undefined }>;
}

export async function openWriteGate(stage: Stage): Promise<WriteGate> {
  const agent = await stage.agent();
  let judge = async (_write: string) => true;
  let asked = false;

  const { cert, key } = await certificateFor("gate", [{ type: 7, ip: "127.0.0.1" }]);
  const server = createServer({ cert, key }, async (incoming, response) => {
    const { request, ...review } = await json(incoming);
    asked = true;
    const allowed = await judge(`${request.operation.toLowerCase()} ${request.resource.resource}`);
    response.setHeader("content-type", "application/json");
    response.end(JSON.stringify({ ...review, response: { uid: request.uid, allowed } }));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(async () => {
    await kubectl(["delete", "validatingwebhookconfiguration", stage.shop.name, "--ignore-not-found"]);
    server.close().closeAllConnections();
  });

  const user = `system:serviceaccount:${stage.home.name}:devtunnel-agent`;
  await stage.shop.apply(webhook(stage.shop.name, user, (server.address() as AddressInfo).port, cert));
  const trial = ["create", "service", "clusterip", "trial", "--tcp", "80", "--dry-run=server", "--as", user];
  await until(() => stage.shop.kubectl(...trial).then(() => asked), { what: "the webhook", interval: 200 });

  return {
    async cutAfter(allowed, command) {
      let writes = 0;
      let killing: Promise<Cut> | undefined;
      let isDead = false;
      judge = async (write) => {
        if (isDead || writes++ < allowed) return true;
        killing ??= agent.killProcess().then((killedAt) => ({ write, killedAt }));
        await killing;
        isDead = true;
        return false;
      };
      const outcome = await command();
      judge = async () => true;
      return { outcome, cut: await killing };
    },
  };
}

function webhook(namespace: string, user: string, port: number, cert: string) {
  const writes = { operations: ["CREATE", "UPDATE", "DELETE"], apiGroups: ["*"], apiVersions: ["*"], resources: ["*"] };
  return {
    apiVersion: "admissionregistration.k8s.io/v1",
    kind: "ValidatingWebhookConfiguration",
    metadata: { name: namespace, labels: { "devtunnel-test": "true" } },
    webhooks: [
      {
        name: "gate.devtunnel.test",
        admissionReviewVersions: ["v1"],
        sideEffects: "None",
        clientConfig: { url: `https://127.0.0.1:${port}/`, caBundle: Buffer.from(cert).toString("base64") },
        rules: [{ ...writes, scope: "Namespaced" }],
        namespaceSelector: { matchLabels: { "kubernetes.io/metadata.name": namespace } },
        matchConditions: [{ name: "agent", expression: `request.userInfo.username == "${user}"` }],
      },
    ],
  };
}
