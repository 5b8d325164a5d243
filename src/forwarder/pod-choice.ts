import { isPodReady, type Pod } from "../shared/kube/objects.ts";

/**
 * The pod for new connections. The present one stays while it is ready, or while it runs and no other is ready.
 * The first choice is the oldest, as kubectl's. A later one is the newest, which a rollout will not take away next.
 */
export function choosePod(pods: readonly Pod[], last: Pod | undefined, acceptsUnready: boolean): Pod | undefined {
  const running = pods.filter(isRunning).sort((a, b) => (last ? byAge(b, a) : byAge(a, b)));
  const present = running.find(({ metadata }) => metadata.uid === last?.metadata.uid);
  if (present && isPodReady(present)) return present;
  return running.find(isPodReady) ?? present ?? (acceptsUnready ? running[0] : undefined);
}

export function isRunning({ metadata, status }: Pod): boolean {
  return status.phase === "Running" && !metadata.deletionTimestamp;
}

/** Why none of these pods can be forwarded to, as a sentence. */
export function whyNoPod(pods: readonly Pod[]): string {
  const pod = pods.find(({ metadata }) => !metadata.deletionTimestamp) ?? pods[0];
  if (!pod) return "There is none.";
  const { metadata, status } = pod;
  if (metadata.deletionTimestamp) return `"${metadata.name}" is being deleted.`;
  const waiting = status.containerStatuses.find(({ state }) => state?.waiting?.reason)?.state?.waiting?.reason;
  const reason = waiting ?? status.conditions.find((condition) => condition.status === "False")?.reason;
  return `"${metadata.name}" is ${status.phase ?? "Pending"}${reason ? ` (${reason})` : ""}.`;
}

function byAge({ metadata: a }: Pod, { metadata: b }: Pod): number {
  return (a.creationTimestamp ?? "").localeCompare(b.creationTimestamp ?? "") || a.name.localeCompare(b.name);
}
