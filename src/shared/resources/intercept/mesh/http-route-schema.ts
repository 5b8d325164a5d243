import * as v from "valibot";
import { KubeObject, type Resource, resource } from "../../../kube/objects.ts";

// Nothing gets a default here: a rule that someone has added to an HTTPRoute of ours is written back as it was read.

const Named = v.optional(v.array(v.looseObject({ name: v.string() })));

const Match = v.looseObject({
  path: v.optional(v.looseObject({ type: v.optional(v.string()), value: v.optional(v.string()) })),
  headers: Named,
  queryParams: Named,
});
export type Match = v.InferOutput<typeof Match>;

const HttpRule = v.looseObject({ matches: v.optional(v.array(Match)), backendRefs: Named });
export type HttpRule = v.InferOutput<typeof HttpRule>;

const Parent = v.looseObject({
  group: v.optional(v.string()),
  kind: v.optional(v.string()),
  namespace: v.optional(v.string()),
  name: v.string(),
  port: v.optional(v.number()),
  sectionName: v.optional(v.string()),
});

export const HttpRoute = v.looseObject({
  ...KubeObject.entries,
  spec: v.optional(
    v.looseObject({ parentRefs: v.optional(v.array(Parent)), rules: v.optional(v.array(HttpRule)) }),
    () => ({}),
  ),
});
export type HttpRoute = v.InferOutput<typeof HttpRoute>;

export const HTTP_ROUTES: Resource<HttpRoute> = resource(
  "gateway.networking.k8s.io/v1",
  "HTTPRoute",
  "httproutes",
  HttpRoute,
);
