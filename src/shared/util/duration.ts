export const DAY_MS = 86_400_000;

const UNIT_MS: Record<string, number> = { s: 1000, m: 60_000, h: 3_600_000, d: DAY_MS, w: 7 * DAY_MS };
/** Durations are limited so that adding one to a date still gives a valid date. */
const MAX_MS = 10_000 * 366 * DAY_MS;

/** Parses a duration such as `90s`, `1h30m`, `1d` or `1w`. Returns undefined for other text, and for zero. */
export function durationMs(text: string): number | undefined {
  const parts = /^(\d+[smhdw])+$/.test(text) ? [...text.matchAll(/(\d+)(.)/g)] : [];
  const ms = parts.reduce((sum, [, count, unit = ""]) => sum + Number(count) * (UNIT_MS[unit] ?? 0), 0);
  return ms > 0 && ms <= MAX_MS ? ms : undefined;
}
