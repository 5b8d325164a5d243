import { Argument, Option } from "@commander-js/extra-typings";
import { issueToken, parseTokenName } from "../../../shared/gateway/tokens/token.ts";
import { withoutToken, withToken } from "../../../shared/gateway/tokens/token-list.ts";
import { isExpired, type TokenRecord } from "../../../shared/gateway/tokens/token-records.ts";
import { describeScope, type Scope } from "../../../shared/protocol/gateway/grant.ts";
import { usageError } from "../../../shared/util/errors.ts";
import { defineCommand } from "../../command.ts";
import { type Paint, print } from "../../output/print.ts";
import { note } from "../../output/terminal.ts";
import { tableWithHeading } from "../../output/text.ts";
import { STORE_FLAGS, withTokenStore } from "../token-store.ts";

const createCommand = defineCommand({
  description: "Make a token and print it; it cannot be shown again",
  arguments: [new Argument("<name>", "a name for the token, such as its holder's")],
  flags: [
    new Option("--role <role>", "who holds the token").choices(["developer", "agent"]).default("developer"),
    new Option("--clusters <a,b>", "limit it to these clusters of a relay; for an agent, its cluster's name"),
    new Option("--namespaces <a,b>", "limit it to these namespaces"),
    new Option("--expires <duration>", "such as 12h, 30d, 1w or never (default: 90d; for an agent, never)"),
    STORE_FLAGS,
  ],
  examples: [
    "devtunnel token create ana --clusters staging --namespaces shop --expires 30d",
    "devtunnel token create staging-agent --role agent --clusters staging > agent.token",
  ],
  async run(options) {
    const isForAgent = options.in === "agent";
    if (isForAgent && (options.role === "agent" || options.clusters)) {
      throw usageError("--clusters and --role agent are for a relay's tokens, and do not go with --in agent.");
    }
    // --profile and --namespace choose where the token is stored. A user who mistook them for limits would get a token
    // that allows more than they meant.
    if (!options.in && (options.profile || options.namespace)) {
      const [typed, meant] = options.profile
        ? ["--cluster or --profile", "--clusters"]
        : ["--namespace", "--namespaces"];
      throw usageError(
        `${typed} does not limit a token.`,
        `Use ${meant}; or --in, for tokens that are kept in a cluster.`,
      );
    }
    const { token, record } = issueToken(options);
    const place = await withTokenStore(options, async (store) => {
      await store.update((records) => withToken(records, record));
      return store.place;
    });
    const { sha256: _, ...details } = record;
    await print(options, { token, ...details }, () => [token]);
    const { name, clusters, namespaces, expiresAt } = record;
    const scope = `${describeScope(namespaces, "namespace")}${isForAgent ? "" : ` of ${describeScope(clusters, "cluster")}`}`;
    note(`The token "${name}" is for ${scope}, and ${expiresAt ? `expires at ${expiresAt}` : "never expires"}.`);
    note(`It cannot be shown again: only its hash is in ${place}.`);
  },
});

interface Listing {
  place: string;
  tokens: (Omit<TokenRecord, "sha256"> & { expired: boolean })[];
}

const listCommand = defineCommand({
  description: "Show the tokens",
  flags: [STORE_FLAGS],
  examples: ["devtunnel token list --in relay"],
  async run(options) {
    const listing = await withTokenStore(options, async ({ place, read }): Promise<Listing> => {
      const tokens = (await read()).map(({ sha256: _, ...details }) => ({ ...details, expired: isExpired(details) }));
      return { place, tokens };
    });
    await print(options, listing, renderListing);
  },
});

function renderListing({ place, tokens }: Listing, paint: Paint): string[] {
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

const revokeCommand = defineCommand({
  description: "Delete a token, and end its sessions",
  arguments: [new Argument("<name>", "the token's name")],
  flags: [STORE_FLAGS],
  examples: ["devtunnel token revoke ana --in agent -n shop"],
  async run(options) {
    const name = parseTokenName(options.name);
    const place = await withTokenStore(options, async ({ place, update }) => {
      await update((records) => withoutToken(records, name, place));
      return place;
    });
    await print(options, { revoked: name, place }, (result) => [`Revoked the token "${name}" in ${result.place}.`]);
  },
});

export const command = defineCommand({
  description: "Say who may use a relay or an exposed agent",
  subcommands: { create: createCommand, list: listCommand, revoke: revokeCommand },
});
