import { posix } from "node:path";
import * as v from "valibot";
import { ROLE_LABEL } from "../../../shared/kube/agent-constants.ts";
import { forkOfLabel } from "../../../shared/protocol/sandbox/names.ts";
import { copyOfPod } from "../../../shared/resources/workload/pod-template.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { withChangedVariables } from "../environment/environment.ts";
import { type PodContainer, PodModel, type VolumeMount } from "../environment/pod-spec.ts";
import type { SourceWorkload } from "../environment/source-workload.ts";
import { escapeReferences } from "../environment/variables.ts";
import { isWithin } from "../environment/volumes.ts";

/** On the Job and its pod: the Job's name. */
export const RUN_LABEL = "devtunnel/run";

/** The Job's deadline is kept this far ahead. Once nobody moves it, Kubernetes itself removes the Job and its pod. */
export const LEASE_SECONDS = 60;

/** Begins the name of each init container that makes a synced folder writable. */
export const SYNC_CONTAINER = "devtunnel-sync";
/** Such a container's exit code for an image that lacks a tool. Its last line names the tool. */
export const MISSING_TOOL_EXIT_CODE = 97;

export interface JobOptions {
  name: string;
  source: SourceWorkload;
  container: string;
  /** In place of that container's own. */
  image?: string | undefined;
  /** Absolute paths in the container. */
  synced: string[];
  variables: Record<string, string>;
  /** Who runs it, for teammates to read. */
  owner: string;
}

/** Waits on an input that nobody writes to, which needs no `sleep`. */
const IDLE_SCRIPT = "trap exit TERM; read _";

/**
 * Copies what the image has at $1, such as its `node_modules`, into the volume that takes that place. The folder
 * itself is not archived, since only root could set the volume's mode and times.
 */
const SEED_SCRIPT = `for tool in tar rm; do command -v $tool >/dev/null || { echo $tool; exit ${MISSING_TOOL_EXIT_CODE}; }; done
cd "$1" 2>/dev/null || exit 0
set --
for name in * .[!.]* ..?*; do if [ -e "./$name" ] || [ -L "./$name" ]; then set -- "$@" "./$name"; fi; done
[ $# = 0 ] || tar -cf - "$@" | tar -xof - -C /${SYNC_CONTAINER}`;

const WITHOUT_CHECKS = {
  livenessProbe: undefined,
  readinessProbe: undefined,
  startupProbe: undefined,
  lifecycle: undefined,
  restartPolicy: undefined,
};

/** A Job with one copy of the workload's pod, in which the chosen container only waits for commands. */
export function temporaryJob({
  name,
  source: subject,
  container: chosen,
  image,
  synced,
  variables,
  owner,
}: JobOptions): object {
  const copy = copyOfPod(subject.blueprint);
  const { spec } = v.parse(PodModel, { metadata: { name, namespace: "" }, spec: copy.spec });
  if (spec.hostNetwork)
    throw new UserError(`${subject.name} uses the node's network, where a copy would get its requests.`);
  const original = spec.containers.find((each) => each.name === chosen);
  if (!original) throw new UserError(`"${chosen}" is not one of the main containers that ${subject.name} declares.`);
  original.image = image ?? original.image;

  const changes = Object.entries(variables).map(([name, value]) => ({
    name,
    source: { value: escapeReferences(value) },
  }));
  const folders = synced.map((path, index) => ({ name: `${SYNC_CONTAINER}-${index}`, mountPath: path }));
  const main = {
    ...withChangedVariables(original, changes),
    ...WITHOUT_CHECKS,
    command: ["sh", "-c", IDLE_SCRIPT],
    args: undefined,
    stdin: true,
    stdinOnce: false,
    tty: false,
    // The image's own folder is seldom writable, and a claim's may be shared with the real pods.
    volumeMounts: [...original.volumeMounts.filter((mount) => !synced.includes(mountPoint(mount))), ...folders],
  };
  const copied = forkOfLabel(subject.name.replace(/^.*\//, ""));
  const labels = { [ROLE_LABEL]: "run", [RUN_LABEL]: name };
  return {
    metadata: { name, labels, annotations: { "devtunnel/owner": owner } },
    spec: {
      activeDeadlineSeconds: LEASE_SECONDS,
      backoffLimit: 0,
      // Long enough to read why its pod failed.
      ttlSecondsAfterFinished: 5,
      template: {
        metadata: { labels: { ...copy.labels, ...labels, ...copied }, annotations: copy.annotations },
        spec: {
          ...spec,
          restartPolicy: "Never",
          terminationGracePeriodSeconds: 2,
          readinessGates: undefined,
          containers: spec.containers.map((each) => (each === original ? main : each)),
          initContainers: [...spec.initContainers, ...folders.map((folder) => seedContainer(original, folder))],
          volumes: [...spec.volumes, ...folders.map((folder) => ({ name: folder.name, emptyDir: {} }))],
        },
      },
    },
  };
}

/** The container's mounts inside a synced folder, relative to it. They stay as they are. */
export function mountsInside({ volumeMounts }: PodContainer, folder: string): string[] {
  const inside = volumeMounts.map(mountPoint).filter((path) => path !== folder && isWithin(path, folder));
  return inside.map((path) => posix.relative(folder, path));
}

function seedContainer(original: PodContainer, { name, mountPath }: VolumeMount): object {
  const above = original.volumeMounts.filter((mount) => isWithin(mountPath, mountPoint(mount)));
  return {
    ...original,
    ...WITHOUT_CHECKS,
    name,
    command: ["sh", "-c", escapeReferences(SEED_SCRIPT), "sh", escapeReferences(mountPath)],
    args: undefined,
    ports: undefined,
    resizePolicy: undefined,
    volumeMounts: [...above, { name, mountPath: `/${SYNC_CONTAINER}` }],
  };
}

function mountPoint({ mountPath }: VolumeMount): string {
  return posix.resolve("/", mountPath);
}
