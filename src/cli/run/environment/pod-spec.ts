// Schemas for the parts of a pod that determine its variables and files. They keep unknown fields, so that a copy of a
// parsed pod loses nothing.
import * as v from "valibot";

const list = <S extends v.GenericSchema>(item: S) => v.nullish(v.array(item), () => []);
const Strings = v.nullish(v.record(v.string(), v.string()), () => ({}));
const Optional = v.nullish(v.boolean());
const Mode = v.nullish(v.number());

const ObjectRef = v.looseObject({ name: v.optional(v.string(), ""), optional: Optional });
export type ObjectRef = v.InferOutput<typeof ObjectRef>;

const KeyRef = v.looseObject({ ...ObjectRef.entries, key: v.string() });
export type KeyRef = v.InferOutput<typeof KeyRef>;

const FieldRef = v.looseObject({ fieldPath: v.string() });

const ResourceFieldRef = v.looseObject({
  resource: v.string(),
  containerName: v.optional(v.string()),
  divisor: v.optional(v.string()),
});
export type ResourceFieldRef = v.InferOutput<typeof ResourceFieldRef>;

const DownwardRef = v.looseObject({ fieldRef: v.optional(FieldRef), resourceFieldRef: v.optional(ResourceFieldRef) });
export type DownwardRef = v.InferOutput<typeof DownwardRef>;

const EnvVar = v.looseObject({
  name: v.string(),
  value: v.optional(v.string()),
  valueFrom: v.optional(
    v.looseObject({ ...DownwardRef.entries, configMapKeyRef: v.optional(KeyRef), secretKeyRef: v.optional(KeyRef) }),
  ),
});
export type EnvVar = v.InferOutput<typeof EnvVar>;

const VolumeMount = v.looseObject({
  name: v.string(),
  mountPath: v.string(),
  subPath: v.optional(v.string()),
  subPathExpr: v.optional(v.string()),
});
export type VolumeMount = v.InferOutput<typeof VolumeMount>;

const Resources = v.optional(v.looseObject({ limits: Strings, requests: Strings }));

const PodContainer = v.looseObject({
  name: v.string(),
  image: v.optional(v.string()),
  ports: list(v.looseObject({ name: v.optional(v.string()), containerPort: v.number() })),
  env: list(EnvVar),
  envFrom: list(
    v.looseObject({
      prefix: v.optional(v.string(), ""),
      configMapRef: v.optional(ObjectRef),
      secretRef: v.optional(ObjectRef),
    }),
  ),
  resources: Resources,
  volumeMounts: list(VolumeMount),
});
export type PodContainer = v.InferOutput<typeof PodContainer>;

const Keys = v.looseObject({
  optional: Optional,
  items: list(v.looseObject({ key: v.string(), path: v.string(), mode: Mode })),
});
const NamedKeys = v.looseObject({ ...Keys.entries, name: v.optional(v.string(), "") });
export type NamedKeys = v.InferOutput<typeof NamedKeys>;

const Fields = v.looseObject({ items: list(v.looseObject({ ...DownwardRef.entries, path: v.string(), mode: Mode })) });

const Token = v.looseObject({
  path: v.string(),
  audience: v.optional(v.string()),
  expirationSeconds: v.optional(v.number()),
});
export type TokenProjection = v.InferOutput<typeof Token>;

const VolumeProjection = v.looseObject({
  configMap: v.optional(NamedKeys),
  secret: v.optional(NamedKeys),
  downwardAPI: v.optional(Fields),
  serviceAccountToken: v.optional(Token),
});
export type VolumeProjection = v.InferOutput<typeof VolumeProjection>;

const PodVolume = v.looseObject({
  name: v.string(),
  configMap: v.optional(v.looseObject({ ...NamedKeys.entries, defaultMode: Mode })),
  secret: v.optional(v.looseObject({ ...Keys.entries, secretName: v.optional(v.string(), ""), defaultMode: Mode })),
  downwardAPI: v.optional(v.looseObject({ ...Fields.entries, defaultMode: Mode })),
  projected: v.optional(v.looseObject({ sources: list(VolumeProjection), defaultMode: Mode })),
});
export type PodVolume = v.InferOutput<typeof PodVolume>;

const Addresses = list(v.object({ ip: v.string() }));

/**
 * A pod, or a workload's pod template. A template lacks the fields that only a running pod has, such as its IP address.
 */
export const PodModel = v.object({
  metadata: v.object({
    name: v.string(),
    namespace: v.string(),
    uid: v.optional(v.string()),
    labels: Strings,
    annotations: Strings,
  }),
  spec: v.looseObject({
    containers: v.tupleWithRest([PodContainer], PodContainer),
    initContainers: list(PodContainer),
    volumes: list(PodVolume),
    resources: Resources,
    nodeName: v.optional(v.string()),
    serviceAccountName: v.optional(v.string(), "default"),
    enableServiceLinks: v.nullish(v.boolean(), true),
  }),
  status: v.optional(
    v.object({ podIP: v.optional(v.string()), podIPs: Addresses, hostIP: v.optional(v.string()), hostIPs: Addresses }),
    () => ({}),
  ),
});
export type PodModel = v.InferOutput<typeof PodModel>;

export function containersOf({ spec }: PodModel): PodContainer[] {
  return [...spec.containers, ...spec.initContainers];
}
