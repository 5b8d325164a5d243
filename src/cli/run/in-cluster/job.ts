// Builds the Job that runs the temporary pod of `run --in-cluster`.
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

/** The label on the Job and its pod. Its value is the Job's name. */
export const RUN_LABEL = "devtunnel/run";

/**
 * The CLI keeps moving the Job's deadline this far into the future. If the CLI dies, the deadline passes, and
 * Kubernetes removes the Job and its pod.
 */
export const LEASE_SECONDS = 60;

/** The name prefix of the init containers that fill each synced folder's writable volume. */
export const SYNC_CONTAINER = "devtunnel-sync";
/** The exit code of such an init container if the image lacks a tool. The last line of its output names the tool. */
export const MISSING_TOOL_EXIT_CODE = 97;

export interface JobOptions {
  name: string;
  source: SourceWorkload;
  container: string;
  /** An image to use instead of the container's own. */
  image?: string | undefined;
  /** The absolute paths of the synced folders in the container. */
  synced: string[];
  variables: Record<string, string>;
  /** Who started the run. It goes into an annotation, for teammates to read. */
  owner: string;
}

/** Keeps the container running by reading from a stdin that nobody writes to, so the image needs no `sleep`. */
const IDLE_SCRIPT = "trap exit TERM; read _";

/**
 * Copies what the image has in the folder $1, such as `node_modules`, into the volume that will be mounted over it. It
 * archives the folder's entries and not the folder itself, because only root could set the volume's mode and times.
 */
const SEED_SCRIPT = `for tool in tar rm; do command -v $tool >/dev/null || { echo $tool; exit ${MISSING_TOOL_EXIT_CODE}; }; done
cd "$1" 2>/dev/null || exit 0
set --
for name in * .[!.]* ..?*; do if [ -e "./$name" ] || [ -L "./$name" ]; then set -- "$@" "./$name"; fi; done
[ $# = 0 ] || tar -cf - "$@" | tar -xof - -C /${SYNC_CONTAINER}`;

const WITHOUT_PROBES_AND_HOOKS = {
  livenessProbe: undefined,
  readinessProbe: undefined,
  startupProbe: undefined,
  lifecycle: undefined,
  restartPolicy: undefined,
};

/** Builds a Job with one copy of the workload's pod. The chosen container idles, and commands are run in it by exec. */
export function temporaryJob({ name, source, container: chosen, image, synced, variables, owner }: JobOptions): object {
  const copy = copyOfPod(source.blueprint);
  const { spec } = v.parse(PodModel, { metadata: { name, namespace: "" }, spec: copy.spec });
  if (spec.hostNetwork)
    throw new UserError(`${source.name} uses the node's network, where a copy would get its requests.`);
  const original = spec.containers.find((each) => each.name === chosen);
  if (!original) throw new UserError(`"${chosen}" is not one of the main containers that ${source.name} declares.`);
  original.image = image ?? original.image;

  const changes = Object.entries(variables).map(([name, value]) => ({
    name,
    source: { value: escapeReferences(value) },
  }));
  const folders = synced.map((path, index) => ({ name: `${SYNC_CONTAINER}-${index}`, mountPath: path }));
  const main = {
    ...withChangedVariables(original, changes),
    ...WITHOUT_PROBES_AND_HOOKS,
    command: ["sh", "-c", IDLE_SCRIPT],
    args: undefined,
    stdin: true,
    stdinOnce: false,
    tty: false,
    // Each synced folder gets a volume of its own. The image's folder is seldom writable, and a PersistentVolumeClaim
    // may be shared with the real pods.
    volumeMounts: [...original.volumeMounts.filter((mount) => !synced.includes(mountPoint(mount))), ...folders],
  };
  const copied = forkOfLabel(source.name.replace(/^.*\//, ""));
  const labels = { [ROLE_LABEL]: "run", [RUN_LABEL]: name };
  return {
    metadata: { name, labels, annotations: { "devtunnel/owner": owner } },
    spec: {
      activeDeadlineSeconds: LEASE_SECONDS,
      backoffLimit: 0,
      // Keep a finished Job just long enough for the CLI to read why its pod failed.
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

/** Returns the container's mount points inside a synced folder, relative to that folder. The sync leaves them alone. */
export function mountsInside({ volumeMounts }: PodContainer, folder: string): string[] {
  const inside = volumeMounts.map(mountPoint).filter((path) => path !== folder && isWithin(path, folder));
  return inside.map((path) => posix.relative(folder, path));
}

function seedContainer(original: PodContainer, { name, mountPath }: VolumeMount): object {
  const above = original.volumeMounts.filter((mount) => isWithin(mountPath, mountPoint(mount)));
  return {
    ...original,
    ...WITHOUT_PROBES_AND_HOOKS,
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
