// Kills the real agent between two of its writes. An admission webhook delays one write, kills the agent, and then
// rejects that write.
import { once } from "node:events";
import { createServer } from "node:https";
import type { AddressInfo } from "node:net";
import { json } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import { kubectl } from "../../cluster/support/kubectl.ts";
import { certificateFor } from "../../support/certificates.ts";
import { until } from "../../support/until.ts";
import type { Environment } from "./environment.ts";

interface Kill {
  /** The write that was refused, such as `create services`. */
  write: string;
  killedAt: number;
}

interface WriteWebhook {
  /**
   * Runs `command`. The agent's first `allowed` writes pass; at the next it is killed, and that write is refused.
   * Returns nothing if the agent made no more than `allowed` writes.
   */
  killAfter(allowed: number, command: () => Promise<unknown>): Promise<Kill | undefined>;
}

export async function startWriteWebhook(environment: Environment): Promise<WriteWebhook> {
  const agent = await environment.agent();
  let admit = async (_write: string) => true;
  let wasCalled = false;

  const { cert, key } = await certificateFor("webhook", [{ type: 7, ip: "127.0.0.1" }]);
  const server = createServer({ cert, key }, async (incoming, response) => {
    const { request, ...review } = await json(incoming);
    wasCalled = true;
    const allowed = await admit(`${request.operation.toLowerCase()} ${request.resource.resource}`);
    response.setHeader("content-type", "application/json");
    response.end(JSON.stringify({ ...review, response: { uid: request.uid, allowed } }));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(async () => {
    await kubectl(["delete", "validatingwebhookconfiguration", environment.shop.name, "--ignore-not-found"]);
    server.close().closeAllConnections();
  });

  const user = `system:serviceaccount:${environment.home.name}:devtunnel-agent`;
  await environment.shop.apply(webhook(environment.shop.name, user, (server.address() as AddressInfo).port, cert));
  const dryRun = ["create", "service", "clusterip", "trial", "--tcp", "80", "--dry-run=server", "--as", user];
  await until(() => environment.shop.kubectl(...dryRun).then(() => wasCalled), { what: "the webhook", interval: 200 });

  return {
    async killAfter(allowed, command) {
      let writes = 0;
      let killing: Promise<Kill> | undefined;
      let isDead = false;
      admit = async (write) => {
        if (isDead || writes++ < allowed) return true;
        killing ??= agent.killProcess().then((killedAt) => ({ write, killedAt }));
        await killing;
        isDead = true;
        return false;
      };
      try {
        await command();
      } catch (cause) {
        const when = killing ? `at write ${allowed + 1}, ${(await killing).write}` : "never";
        throw new Error(`${environment.setUp.title}: a command failed. The agent was killed: ${when}.`, { cause });
      } finally {
        admit = async () => true;
      }
      return killing;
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
        name: "writes.devtunnel.test",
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
