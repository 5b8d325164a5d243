// The calls to Kubernetes that only routers need. They are apart from `Cluster`, because the demo's cluster has no
// containers.
import type { Duplex } from "node:stream";
import * as v from "valibot";
import type { ApiClient } from "../../shared/kube/client/api-client.ts";
import { FIELD_MANAGER } from "../../shared/kube/cluster.ts";
import { PODS, type Pod } from "../../shared/kube/objects.ts";
import { resourcePath, withQuery } from "../../shared/kube/paths.ts";
import { openPlainUpgrade } from "../../shared/kube/port-forward/plain-upgrade.ts";
import { SpdySession } from "../../shared/kube/port-forward/spdy-session.ts";
import { containersToAttach, type RouterImages } from "../../shared/resources/router/containers.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";

export interface PodAccess {
  /** The router's bundle. */
  code: string;
  /**
   * Adds a router to the pod, as ephemeral containers. This is all that the agent ever does with its permission on
   * `pods/ephemeralcontainers`. A dry run passes admission control, and changes nothing.
   */
  attach(pod: Pod, options?: { dryRun: boolean }): Promise<Pod>;
  /** Connects to a port on the pod's loopback address. If nothing listens there, the stream fails once it is read. */
  connect(pod: Pod, port: number): Promise<Duplex>;
  /** Resolves to the memory that each of the pod's containers uses, as quantities, if the cluster has metrics. */
  memoryUsage(pod: Pod): Promise<string[] | undefined>;
}

const PodMetrics = v.object({ containers: v.array(v.object({ usage: v.object({ memory: v.string() }) })) });
const CONNECT_MS = 10_000;

export function podAccess(client: ApiClient, images: RouterImages): PodAccess {
  return {
    code: images.code,
    async attach(pod, { dryRun } = { dryRun: false }) {
      const { namespace, name, uid } = pod.metadata;
      const path = `${resourcePath(PODS, namespace, name)}/ephemeralcontainers`;
      const patched = await client.request(
        "PATCH",
        withQuery(path, { fieldManager: FIELD_MANAGER, dryRun: dryRun ? "All" : undefined }),
        {
          // A strategic merge keeps the ephemeral containers that others have added. The uid keeps the router out of a
          // newer pod with the same name, as a StatefulSet makes.
          contentType: "application/strategic-merge-patch+json",
          body: { metadata: { uid }, spec: { ephemeralContainers: containersToAttach(pod, images) } },
        },
      );
      return v.parse(PODS.schema, patched);
    },
    async connect({ metadata: { namespace, name } }, port) {
      const signal = AbortSignal.timeout(CONNECT_MS);
      const request = { namespace, pod: name, subresource: "portforward", query: {}, signal } as const;
      const session = new SpdySession(await openPlainUpgrade(client, request));
      const stream = session.open(port);
      session.closeWhenIdle();
      return stream;
    },
    memoryUsage: ({ metadata: { namespace, name } }) =>
      client
        .request("GET", `/apis/metrics.k8s.io/v1beta1/namespaces/${namespace}/pods/${name}`)
        .then((metrics) => v.parse(PodMetrics, metrics).containers.map(({ usage }) => usage.memory))
        .catch(ignoreError("reading a pod's memory usage")),
  };
}
