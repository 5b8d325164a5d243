import * as v from "valibot";
import { RoutingKey } from "../../net/routing/rule.ts";
import { DnsLabel, SandboxEndpoint } from "../sandbox/fields.ts";
import { LandingPath, LinkSubjectRef } from "./calls.ts";
import { LINK_ID } from "./link-token.ts";

const Time = v.pipe(v.string(), v.isoTimestamp());

export const StoredLink = v.object({
  id: v.pipe(v.string(), v.regex(LINK_ID)),
  /** Of each secret that opens it. Many may read a Service, so the secrets themselves are not stored. */
  digests: v.array(v.string()),
  /** In the record's own namespace, so that whoever may write the record gains no other. */
  service: DnsLabel,
  port: v.number(),
  path: LandingPath,
  key: RoutingKey,
  shows: v.variant("type", [
    /** `laptop` is how that laptop's identity begins. */
    v.object({ type: v.literal("intercept"), laptop: v.string() }),
    v.object({ ...LinkSubjectRef.entries, endpoint: v.optional(SandboxEndpoint) }),
  ]),
  createdBy: v.string(),
  createdAt: Time,
  expiresAt: Time,
  revokedAt: v.optional(Time),
});
export type StoredLink = v.InferOutput<typeof StoredLink>;

/** One agent's links into one namespace, stored as a sandbox is: see sandbox/record.ts. */
export const PreviewRecord = v.object({
  version: v.literal(1),
  revision: v.number(),
  /** The agent's namespace. */
  name: DnsLabel,
  createdAt: v.string(),
  /** Oldest first. */
  links: v.array(StoredLink),
});
export type PreviewRecord = v.InferOutput<typeof PreviewRecord>;
