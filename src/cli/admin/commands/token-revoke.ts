import { parseTokenName } from "../../../shared/gateway/tokens/token.ts";
import { withoutToken } from "../../../shared/gateway/tokens/token-list.ts";
import { print } from "../../output/print.ts";
import { type StoreOptions, withTokenStore } from "../token-store.ts";

export async function run(options: StoreOptions & { name: string }): Promise<void> {
  const name = parseTokenName(options.name);
  const place = await withTokenStore(options, async ({ place, update }) => {
    await update((records) => withoutToken(records, name, place));
    return place;
  });
  await print(options, { revoked: name, place }, (result) => [`Revoked the token "${name}" in ${result.place}.`]);
}
