// Reads the ConfigMaps and Secrets that a pod's variables and volumes refer to.
import * as v from "valibot";
import { type Cluster, hasStatus, KubeError } from "../../../shared/kube/cluster.ts";
import { KubeObject, resource } from "../../../shared/kube/objects.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { suggest } from "../../../shared/util/suggest.ts";
import type { KeyRef, ObjectRef } from "./pod-spec.ts";

/**
 * Stands in for a value that the pod has but that we cannot get. The value is left out, and the user is told `reason`.
 */
export class Unavailable {
  readonly reason: string;

  constructor(reason: string) {
    this.reason = reason;
  }
}

export type SourceKind = "ConfigMap" | "Secret";

export interface SourceContents {
  data: Map<string, Buffer>;
  /** A ConfigMap's `binaryData`. Kubernetes gives it to volumes, but not to variables. */
  binary: Map<string, Buffer>;
}

// This avoids `v.record`, which drops keys such as `constructor`.
const Entries = v.pipe(
  v.nullish(v.unknown(), {}),
  v.transform((data) => Object.entries(data as object)),
  v.array(v.tuple([v.string(), v.string()])),
);
const WithData = v.looseObject({ ...KubeObject.entries, data: Entries, binaryData: Entries });
const RESOURCES = {
  ConfigMap: resource("v1", "ConfigMap", "configmaps", WithData),
  Secret: resource("v1", "Secret", "secrets", WithData),
};

/** Reads the ConfigMaps and Secrets of one namespace. Each is fetched only once, so that variables and files agree. */
export class ConfigSources {
  readonly #cluster: Cluster;
  readonly #namespace: string;
  readonly #secrets: boolean;
  readonly #read = new Map<string, Promise<SourceContents | undefined>>();

  constructor(cluster: Cluster, namespace: string, { secrets }: { secrets: boolean }) {
    this.#cluster = cluster;
    this.#namespace = namespace;
    this.#secrets = secrets;
  }

  /**
   * Returns all the keys of a ConfigMap or Secret. A missing object counts as empty if it is optional, and otherwise
   * throws.
   */
  async contents(kind: SourceKind, { name, optional }: ObjectRef): Promise<SourceContents | Unavailable> {
    if (kind === "Secret" && !this.#secrets) return new Unavailable("--no-secrets was given");
    const reading = this.#read.get(`${kind}/${name}`) ?? this.#fetch(kind, name);
    this.#read.set(`${kind}/${name}`, reading);
    const contents = await reading;
    if (contents || optional) return contents ?? { data: new Map(), binary: new Map() };
    throw new UserError(
      `The workload needs the ${kind} "${name}", which is not in the namespace "${this.#namespace}".`,
      {
        hint: "Create it: a new pod would not start without it either.",
      },
    );
  }

  /** Returns the value of one key. A missing key gives undefined if it is optional, and otherwise throws. */
  async value(kind: SourceKind, ref: KeyRef, { binary = false } = {}): Promise<Buffer | Unavailable | undefined> {
    const contents = await this.contents(kind, ref);
    if (contents instanceof Unavailable) return contents;
    const value = contents.data.get(ref.key) ?? (binary ? contents.binary.get(ref.key) : undefined);
    if (value || ref.optional) return value;
    throw new UserError(`The workload needs the key "${ref.key}", which the ${kind} "${ref.name}" lacks.`, {
      hint: contents.binary.has(ref.key)
        ? "It is under binaryData, which only a volume can use."
        : suggest(ref.key, [...contents.data.keys()]),
    });
  }

  async #fetch(kind: SourceKind, name: string): Promise<SourceContents | undefined> {
    const object = await this.#cluster.get(RESOURCES[kind], this.#namespace, name).catch((cause: unknown) => {
      if (kind !== "Secret" || !(cause instanceof KubeError && hasStatus(cause, 403))) throw cause;
      const hint = `${cause.hint ?? ""} Or add --no-secrets, and go without "${name}".`.trim();
      throw new KubeError(403, cause.message, { hint, code: cause.code, cause });
    });
    const decoded = (entries: [string, string][], encoding: BufferEncoding): Map<string, Buffer> =>
      new Map(entries.map(([key, text]) => [key, Buffer.from(text, encoding)]));
    return (
      object && {
        data: decoded(object.data, kind === "Secret" ? "base64" : "utf8"),
        binary: decoded(object.binaryData, "base64"),
      }
    );
  }
}
