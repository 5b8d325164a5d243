import * as v from "valibot";
import { RoutingKey } from "../../net/routing/rule.ts";
import { DnsLabel, SandboxEndpoint } from "../sandbox/fields.ts";
import { LandingPath, LinkSubjectRef } from "./calls.ts";
import { LINK_ID } from "./link-token.ts";

const Time = v.pipe(v.string(), v.isoTimestamp());

export const StoredLink = v.object({
  id: v.pipe(v.string(), v.regex(LINK_ID)),
  /**
   * The digest of each secret that opens the link. The secrets are not stored, because many users may read a Service.
   */
  digests: v.array(v.string()),
  /**
   * A Service in the record's own namespace, so that permission to write the record gives no access to other
   * namespaces.
   */
  service: DnsLabel,
  port: v.number(),
  path: LandingPath,
  key: RoutingKey,
  shows: v.variant("type", [
    /** `laptop` is a prefix of the laptop's identity. */
    v.object({ type: v.literal("intercept"), laptop: v.string() }),
    v.object({ ...LinkSubjectRef.entries, endpoint: v.optional(SandboxEndpoint) }),
  ]),
  createdBy: v.string(),
  createdAt: Time,
  expiresAt: Time,
  revokedAt: v.optional(Time),
});
export type StoredLink = v.InferOutput<typeof StoredLink>;

/** One agent's links into one namespace. They are stored in the same way as a sandbox: see ../sandbox/record.ts. */
export const PreviewRecord = v.object({
  version: v.literal(1),
  revision: v.number(),
  /** The agent's namespace. */
  name: DnsLabel,
  createdAt: v.string(),
  /** The oldest link comes first. */
  links: v.array(StoredLink),
});
export type PreviewRecord = v.InferOutput<typeof PreviewRecord>;
