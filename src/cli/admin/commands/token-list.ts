import { isExpired, type TokenRecord } from "../../../shared/gateway/tokens/token-records.ts";
import type { Scope } from "../../../shared/protocol/gateway/grant.ts";
import { type Paint, print } from "../../output/print.ts";
import { tableWithHeading } from "../../output/text.ts";
import { type StoreOptions, withTokenStore } from "../token-store.ts";

interface Listing {
  place: string;
  tokens: (Omit<TokenRecord, "sha256"> & { expired: boolean })[];
}

export async function run(options: StoreOptions): Promise<void> {
  const listing = await withTokenStore(options, async ({ place, read }): Promise<Listing> => {
    const tokens = (await read()).map(({ sha256: _, ...facts }) => ({ ...facts, expired: isExpired(facts) }));
    return { place, tokens };
  });
  await print(options, listing, render);
}

function render({ place, tokens }: Listing, paint: Paint): string[] {
  if (tokens.length === 0) return [`There are no tokens in ${place}.`];
  const names = (scope: Scope): string => (scope === "all" ? "*" : scope.join(","));
  const time = (iso: string): string => new Date(iso).toISOString().replace(/\.\d+Z$/, "Z");
  const rows = tokens.map(({ name, role, clusters, namespaces, expiresAt, expired }) => [
    name,
    role,
    names(clusters),
    names(namespaces),
    expiresAt === null ? "never" : `${time(expiresAt)}${expired ? paint.red(" (expired)") : ""}`,
  ]);
  return tableWithHeading(["NAME", "ROLE", "CLUSTERS", "NAMESPACES", "EXPIRES"], rows, paint);
}
