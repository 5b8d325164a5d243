import { lab } from "./laptop.ts";

/**
 * Drops new connections from one pod's address to another's, as an enforced NetworkPolicy would. Lab only.
 * Returns a function that removes this block, and no other.
 */
export async function block(from: string, to: string) {
  await lab("block", from, to);
  return async () => {
    const { stdout } = await lab("node", "nft", "--handle", "list", "ruleset");
    const ours = stdout
      .split("\n")
      .filter((line) => line.includes(`ip saddr ${from} ip daddr ${to} ct state new drop`));
    for (const rule of ours) await lab("node", "nft", `delete rule ip lab forward handle ${rule.split(" ").at(-1)}`);
  };
}
