import * as v from "valibot";
import { KubeObject, type Resource, resource } from "../../../kube/objects.ts";

// Nothing gets a default here: the user's routes are written back just as they were read.

const Fields = v.optional(v.record(v.string(), v.unknown()));

const Match = v.looseObject({
  uri: v.optional(v.looseObject({ exact: v.optional(v.string()), prefix: v.optional(v.string()) })),
  headers: Fields,
  queryParams: Fields,
  sourceLabels: Fields,
});
export type Match = v.InferOutput<typeof Match>;

const Destination = v.looseObject({
  host: v.optional(v.string()),
  port: v.optional(v.looseObject({ number: v.optional(v.number()) })),
});

const IstioRoute = v.looseObject({
  name: v.optional(v.string()),
  match: v.optional(v.array(Match)),
  route: v.optional(v.array(v.looseObject({ destination: v.optional(Destination) }))),
  headers: v.optional(v.looseObject({ request: v.optional(v.looseObject({ set: Fields })) })),
});
export type IstioRoute = v.InferOutput<typeof IstioRoute>;

export const VirtualService = v.looseObject({
  ...KubeObject.entries,
  spec: v.optional(
    v.looseObject({
      hosts: v.optional(v.array(v.string())),
      gateways: v.optional(v.array(v.string())),
      http: v.optional(v.array(IstioRoute)),
    }),
    () => ({}),
  ),
});
export type VirtualService = v.InferOutput<typeof VirtualService>;

/** Every Istio since 1.5 serves this version. */
export const VIRTUAL_SERVICES: Resource<VirtualService> = resource(
  "networking.istio.io/v1beta1",
  "VirtualService",
  "virtualservices",
  VirtualService,
);
