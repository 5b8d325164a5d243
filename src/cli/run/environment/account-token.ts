import * as v from "valibot";
import type { KubeClient } from "../../../shared/kube/client/client.ts";
import { accessTo, resourcePath } from "../../../shared/kube/paths.ts";
import { SERVICE_ACCOUNTS } from "../../../shared/resources/kinds.ts";
import type { PodModel, TokenProjection } from "./pod-spec.ts";

const TokenRequest = v.object({ status: v.object({ token: v.string() }) });

/** A new token of the pod's service account, as the kubelet asks for one: it also ends when the pod does. */
export async function requestAccountToken(
  client: KubeClient,
  { metadata: { name, namespace, uid }, spec }: PodModel,
  { audience, expirationSeconds }: TokenProjection,
): Promise<Buffer> {
  const body = {
    apiVersion: "authentication.k8s.io/v1",
    kind: "TokenRequest",
    spec: {
      audiences: audience ? [audience] : [],
      // The API server takes the kubelet's 3607 seconds as a request for a year.
      expirationSeconds: expirationSeconds === 3607 ? 3600 : expirationSeconds,
      boundObjectRef: uid ? { apiVersion: "v1", kind: "Pod", name, uid } : undefined,
    },
  };
  const access = { ...accessTo("create", SERVICE_ACCOUNTS, namespace), resource: "serviceaccounts/token" };
  const answer = await client.request(
    "POST",
    `${resourcePath(SERVICE_ACCOUNTS, namespace, spec.serviceAccountName)}/token`,
    {
      body,
      access,
    },
  );
  return Buffer.from(v.parse(TokenRequest, answer).status.token);
}
