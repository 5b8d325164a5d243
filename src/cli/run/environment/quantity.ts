import { UserError } from "../../../shared/util/errors.ts";

const QUANTITY = /^\+?(?=\.?\d)(\d*)\.?(\d*)(?:([KMGTPE])i|[eE]([+-]?\d{1,2})|([numkMGTPE]))?$/;
const POWERS_OF_TEN: Record<string, number> = { n: -9, u: -6, m: -3, k: 3, M: 6, G: 9, T: 12, P: 15, E: 18 };

/** A Kubernetes quantity such as `250m` or `1.5Gi`, times ten to the power of `scale`, rounded up. */
export function quantityOf(text: string, scale = 0): bigint {
  const [matched, whole = "", fraction = "", binary, exponent, decimal = ""] = QUANTITY.exec(text) ?? [];
  if (matched === undefined) throw new UserError(`${JSON.stringify(text)} is not a Kubernetes quantity.`);
  const digits = BigInt(whole + fraction) * 1024n ** BigInt(binary ? "KMGTPE".indexOf(binary) + 1 : 0);
  const power = Number(exponent ?? POWERS_OF_TEN[decimal] ?? 0) + scale - fraction.length;
  return power >= 0 ? digits * 10n ** BigInt(power) : divideUp(digits, 10n ** BigInt(-power));
}

export function divideUp(amount: bigint, divisor: bigint): bigint {
  return (amount + divisor - 1n) / divisor;
}
