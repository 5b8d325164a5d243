// Computes the files that a container's volumes hold, as the kubelet does.
import { posix } from "node:path";
import * as v from "valibot";
import type { KubeClient } from "../../../shared/kube/client/client.ts";
import { accessTo, resourcePath } from "../../../shared/kube/paths.ts";
import { SERVICE_ACCOUNTS } from "../../../shared/resources/kinds.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { type SourceKind, Unavailable } from "./config-sources.ts";
import type {
  NamedKeys,
  PodContainer,
  PodModel,
  PodVolume,
  TokenProjection,
  VolumeMount,
  VolumeProjection,
} from "./pod-spec.ts";
import { expandReferences, type VariableLookups, type Variables } from "./variables.ts";

export interface PodFile {
  data: Buffer;
  mode: number;
}

/** Files by their absolute path in the container. Only mount points are listed as folders, since they may be empty. */
export type ContainerFiles = Map<string, PodFile | "folder">;

export interface VolumeLookups extends VariableLookups {
  token(projection: TokenProjection): Promise<Buffer | Unavailable>;
}

/** A volume's files, each with its path inside the volume. */
type Payload = [path: string, file: PodFile | Unavailable][];

export const DEFAULT_FILE_MODE = 0o644;

/** Returns the files of all the container's mounts. `variables` are needed to expand `subPathExpr`. */
export async function filesOf(
  { spec }: PodModel,
  container: PodContainer,
  variables: Variables,
  lookups: VolumeLookups,
): Promise<ContainerFiles> {
  const mounts = container.volumeMounts.map(async (mount) => {
    const volume = spec.volumes.find(({ name }) => name === mount.name);
    const payload = volume ? await payloadOf(volume, lookups) : new Unavailable("a claim's files are not copied");
    return { at: posix.resolve("/", mount.mountPath), subPath: subPathOf(mount, variables), payload };
  });
  const files: ContainerFiles = new Map();
  // Mount the shorter paths first, because a nested mount hides what the outer one has at that path.
  for (const { at, subPath, payload } of (await Promise.all(mounts)).sort((a, b) => a.at.length - b.at.length)) {
    replaceEntry(files, at, "folder");
    if (payload instanceof Unavailable) lookups.omit(at, payload);
    else if (subPath instanceof Unavailable) lookups.omit(at, subPath);
    else {
      for (const [path, file] of payload) {
        // An unavailable entry with an empty path stands for files whose names we do not know. Report it at the mount
        // point.
        const inVolume = path === "" && file instanceof Unavailable ? subPath : absoluteInVolume(path);
        if (!isWithin(inVolume, subPath)) continue;
        const target = posix.join(at, posix.relative(subPath, inVolume));
        if (file instanceof Unavailable) lookups.omit(target, file);
        else files.set(target, file);
      }
    }
  }
  return files;
}

/** Removes everything at and below `path`, and then puts `entry` there if one is given. */
export function replaceEntry(files: ContainerFiles, path: string, entry: PodFile | "folder" | undefined): void {
  for (const other of files.keys()) if (isWithin(other, path)) files.delete(other);
  if (entry) files.set(path, entry);
}

/** Whether `path` is `folder` or lies inside it. Both must be absolute and normalised. */
export function isWithin(path: string, folder: string): boolean {
  return path === folder || path.startsWith(folder === "/" ? folder : `${folder}/`);
}

function absoluteInVolume(path: string): string {
  if (path.split("/").includes("..")) throw new UserError(`The path ${JSON.stringify(path)} leads out of its volume.`);
  return posix.resolve("/", path);
}

function subPathOf({ subPath = "", subPathExpr }: VolumeMount, variables: Variables): string | Unavailable {
  let lacking: string | undefined;
  const lookUp = (name: string): Buffer | undefined => {
    if (!variables.get(name)?.length) lacking = name;
    return variables.get(name);
  };
  const path = subPathExpr ? expandReferences(subPathExpr, lookUp).toString() : subPath;
  return lacking === undefined ? absoluteInVolume(path) : new Unavailable(`its subPathExpr needs ${lacking}`);
}

async function payloadOf(volume: PodVolume, lookups: VolumeLookups): Promise<Payload | Unavailable> {
  const { name: _, configMap, secret, downwardAPI, projected, ...other } = volume;
  const mode = (configMap ?? secret ?? downwardAPI ?? projected)?.defaultMode ?? DEFAULT_FILE_MODE;
  if (configMap || secret || downwardAPI) {
    return project({ configMap, secret: secret && { ...secret, name: secret.secretName }, downwardAPI }, mode, lookups);
  }
  if (projected) return (await Promise.all(projected.sources.map((each) => project(each, mode, lookups)))).flat();
  const [type = "emptyDir"] = Object.keys(other);
  return type === "emptyDir" ? [] : new Unavailable(`${type} volumes are not copied`);
}

async function project(source: VolumeProjection, mode: number, lookups: VolumeLookups): Promise<Payload> {
  const { configMap, secret, downwardAPI, serviceAccountToken: token } = source;
  if (configMap) return keysOf("ConfigMap", configMap, mode, lookups);
  if (secret) return keysOf("Secret", secret, mode, lookups);
  if (token) return [entry(token.path, await lookups.token(token), mode)];
  if (downwardAPI) {
    const { items } = downwardAPI;
    return Promise.all(items.map(async (item) => entry(item.path, await lookups.downward(item), item.mode ?? mode)));
  }
  return Object.keys(source).map((type) => ["", new Unavailable(`its ${type} is not supported`)]);
}

async function keysOf(kind: SourceKind, ref: NamedKeys, mode: number, { sources }: VariableLookups): Promise<Payload> {
  if (ref.items.length === 0) {
    const contents = await sources.contents(kind, ref);
    if (contents instanceof Unavailable) return [["", contents]];
    return [...contents.data, ...contents.binary].map(([key, data]) => entry(key, data, mode));
  }
  const items = ref.items.map(async (item): Promise<Payload> => {
    const data = await sources.value(kind, { ...ref, key: item.key }, { binary: true });
    return data ? [entry(item.path, data, item.mode ?? mode)] : [];
  });
  return (await Promise.all(items)).flat();
}

function entry(path: string, data: Buffer | Unavailable, mode: number): Payload[number] {
  return [path, data instanceof Unavailable ? data : { data, mode }];
}

const TokenRequest = v.object({ status: v.object({ token: v.string() }) });

/** Requests a token for the pod's service account. Like the kubelet's, it is bound to the pod and expires with it. */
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
      // The API server treats the kubelet's default of exactly 3607 seconds as a request for a token that lasts a year.
      expirationSeconds: expirationSeconds === 3607 ? 3600 : expirationSeconds,
      boundObjectRef: uid ? { apiVersion: "v1", kind: "Pod", name, uid } : undefined,
    },
  };
  const access = { ...accessTo("create", SERVICE_ACCOUNTS, namespace), resource: "serviceaccounts/token" };
  const response = await client.request(
    "POST",
    `${resourcePath(SERVICE_ACCOUNTS, namespace, spec.serviceAccountName)}/token`,
    {
      body,
      access,
    },
  );
  return Buffer.from(v.parse(TokenRequest, response).status.token);
}
