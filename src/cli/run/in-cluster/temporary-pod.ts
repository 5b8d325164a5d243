// `run --in-cluster` runs the user's command in a temporary copy of a workload's pod. This file starts that pod and
// keeps it alive. The rest of the folder builds its Job, runs commands in it, and syncs local folders into it.
import { randomBytes } from "node:crypto";
import type { KubeClient } from "../../../shared/kube/client/client.ts";
import { hasStatus, unlessForbidden } from "../../../shared/kube/cluster.ts";
import { type KubeObject, PODS, type Pod } from "../../../shared/kube/objects.ts";
import {
  missingPermissions,
  missingPermissionsError,
  permissionsOf,
  policyRule,
} from "../../../shared/resources/install/permissions.ts";
import { EVENTS } from "../../../shared/resources/kinds.ts";
import { JOBS } from "../../../shared/resources/sandbox.ts";
import {
  containerStatuses,
  excerpt,
  type PodProblem,
  podProblem,
} from "../../../shared/resources/workload/pod-status.ts";
import { pause } from "../../../shared/util/async.ts";
import { logIgnored } from "../../../shared/util/debug-log.ts";
import { messageOf, UserError } from "../../../shared/util/errors.ts";
import {
  type JobOptions,
  LEASE_SECONDS,
  MISSING_TOOL_EXIT_CODE,
  RUN_LABEL,
  SYNC_CONTAINER,
  temporaryJob,
} from "./job.ts";

const RENEW_MS = 10_000;
const POLL_MS = 250;

const RULES = [
  policyRule("batch", ["jobs"], ["create", "patch", "delete"]),
  policyRule("", ["pods"], ["get", "list", "delete"]),
  policyRule("", ["pods/exec"], ["get", "create"]),
];

export async function assertMayRunPods(client: KubeClient, namespace: string): Promise<void> {
  const missing = await missingPermissions(client, permissionsOf(RULES, namespace));
  const hint = "Ask an admin for a Role that allows it, or run the command here with --to.";
  if (missing.length > 0) throw missingPermissionsError("use --in-cluster", missing, hint, RULES.length);
}

/** A copy of a workload's pod, which lives only as long as this process keeps extending its Job's deadline. */
export class TemporaryPod {
  readonly #client: KubeClient;
  readonly #namespace: string;
  readonly #options: JobOptions;
  readonly #job: object;
  readonly #ended = new AbortController();
  #created: Promise<KubeObject> | undefined;

  /** Builds the Job without creating it. Throws if the workload cannot be copied. */
  constructor(client: KubeClient, options: Omit<JobOptions, "name">) {
    const workload = options.source.name.replace(/^.*\//, "").replaceAll(".", "-");
    this.#client = client;
    this.#namespace = options.source.pod.metadata.namespace;
    this.#options = { ...options, name: `${workload.slice(0, 40)}-run-${randomBytes(3).toString("hex")}` };
    this.#job = temporaryJob(this.#options);
  }

  /** Aborts once the pod is gone for good. */
  get lost(): AbortSignal {
    return this.#ended.signal;
  }

  /** Creates the Job, and resolves to its pod once the chosen container is running. */
  async start(timeoutMs: number, progress: (text: string) => void, signal: AbortSignal): Promise<Pod> {
    const since = Date.now();
    this.#created = this.#client.create(JOBS, this.#namespace, this.#job);
    const job = await this.#created;
    void this.#renew(since);
    let why = "it is still starting";
    for (; Date.now() < since + timeoutMs; await pause(POLL_MS, signal)) {
      for (const each of [signal, this.lost]) each.throwIfAborted();
      const [pod] = await this.#pods();
      if (pod && this.#isRunning(pod)) return pod;
      const problem = pod ? podProblem(pod) : await this.#whyNoPod(job.metadata.uid);
      if (problem?.isFinal || pod?.status.phase === "Failed") throw notStarted(problem?.text ?? "its pod failed");
      if (problem && problem.text !== why) progress(`Waiting: ${problem.text}`);
      why = problem?.text ?? why;
    }
    throw notStarted(why, "Allow more with --wait-timeout.");
  }

  async close(): Promise<void> {
    this.#ended.abort(new UserError("The temporary pod was removed."));
    // `start` has reported a failed create. If it failed without a response (status 0), the Job may exist anyway.
    const exists = await this.#created?.then(Boolean, (error: unknown) => hasStatus(error, 0));
    if (exists) await this.#client.delete(JOBS, this.#namespace, this.#options.name);
  }

  #pods(): Promise<Pod[]> {
    return this.#client.list(PODS, { namespace: this.#namespace, labels: { [RUN_LABEL]: this.#options.name } });
  }

  /** Whether the chosen container is running. Throws if the image lacks sh, or a tool that `--sync` needs. */
  #isRunning(pod: Pod): boolean {
    const { container } = this.#options;
    for (const { name, state } of containerStatuses(pod)) {
      const ended = name === container || name.startsWith(SYNC_CONTAINER) ? state.terminated : undefined;
      const tool =
        ended?.exitCode === MISSING_TOOL_EXIT_CODE
          ? excerpt(ended.message)
          : /exec: "(sh)"/.exec(ended?.message ?? "")?.[1];
      if (!tool) continue;
      throw new UserError(
        `The image ${pod.spec.containers.find((each) => each.name === container)?.image} has no \`${tool}\`.`,
        {
          hint: "--in-cluster needs sh, and --sync also tar and rm. Name an image that has them with --image.",
        },
      );
    }
    const { phase, containerStatuses: main } = pod.status;
    return phase === "Running" && main.some(({ name, state }) => name === container && state?.running);
  }

  /** Explains why the Job cannot create its pod. Kubernetes reports that only in an event. */
  async #whyNoPod(uid: string): Promise<PodProblem | undefined> {
    const fields = { "involvedObject.uid": uid, reason: "FailedCreate" };
    const [event] = (await unlessForbidden(this.#client.list(EVENTS, { namespace: this.#namespace, fields }))) ?? [];
    return (
      event && {
        text: excerpt(event.message.replace(/^.*? is forbidden: /, "")),
        isFinal: /forbidden|denied|invalid/.test(event.message),
      }
    );
  }

  /**
   * Keeps extending the Job's deadline. It uses the wall clock, because that keeps running while this machine sleeps.
   */
  async #renew(since: number): Promise<void> {
    for (let renewed = since; ; ) {
      await pause(RENEW_MS, this.lost);
      if (this.lost.aborted) return;
      const now = Date.now();
      const spec = { activeDeadlineSeconds: Math.ceil((now - since) / 1000) + LEASE_SECONDS };
      try {
        await this.#client.patch(JOBS, this.#namespace, this.#options.name, { spec });
        renewed = now;
      } catch (cause) {
        if (!hasStatus(cause, 404) && Date.now() < renewed + LEASE_SECONDS * 1000) {
          logIgnored("extending the temporary pod's deadline", cause);
          continue;
        }
        this.#ended.abort(new UserError(`The temporary pod has ended. ${messageOf(cause)}`, { cause }));
      }
    }
  }
}

function notStarted(why: string, hint?: string): UserError {
  return new UserError(`The temporary pod did not start: ${why}.`, { hint });
}
