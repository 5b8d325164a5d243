import { issueToken, type TokenOptions } from "../../../shared/gateway/tokens/token.ts";
import { withToken } from "../../../shared/gateway/tokens/token-list.ts";
import { describeScope } from "../../../shared/protocol/gateway/grant.ts";
import { usageError } from "../../../shared/util/errors.ts";
import { print } from "../../output/print.ts";
import { note } from "../../output/terminal.ts";
import { type StoreOptions, withTokenStore } from "../token-store.ts";

export async function run(options: StoreOptions & TokenOptions): Promise<void> {
  const isForAgent = options.in === "agent";
  if (isForAgent && (options.role === "agent" || options.clusters)) {
    throw usageError("--clusters and --role agent are for a relay's tokens, and do not go with --in agent.");
  }
  // These two choose where the token is kept. Taken for its scope, they would yield a wider token than was meant.
  if (!options.in && (options.profile || options.namespace)) {
    const [typed, meant] = options.profile ? ["--cluster or --profile", "--clusters"] : ["--namespace", "--namespaces"];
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
  const { sha256: _, ...facts } = record;
  await print(options, { token, ...facts }, () => [token]);
  const { name, clusters, namespaces, expiresAt } = record;
  const scope = `${describeScope(namespaces, "namespace")}${isForAgent ? "" : ` of ${describeScope(clusters, "cluster")}`}`;
  note(`The token "${name}" is for ${scope}, and ${expiresAt ? `expires at ${expiresAt}` : "never expires"}.`);
  note(`It cannot be shown again: only its hash is in ${place}.`);
}
