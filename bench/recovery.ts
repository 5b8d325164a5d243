// Reports how long devtunnel takes to recover from each fault. bench/run runs the fault suite, which records the
// figures.
import { readFileSync } from "node:fs";

/** One cell of the table. Its value is a duration, a count of failed requests, or a remark. */
export interface Measurement {
  fault: string;
  setUp: string;
  measure: string;
  value: { ms: number; targetMs?: number } | { failed: number; sent: number; allowed?: number } | { text: string };
}

export function readMeasurements(file: string): Measurement[] {
  return readFileSync(file, "utf8")
    .split("\n")
    .filter(Boolean)
    .map((line) => JSON.parse(line));
}

/**
 * A Markdown table with a row for each measure and a column for each set-up. A figure that misses its target is bold.
 */
export function recoveryTable(measurements: Measurement[]): string {
  const setUps = distinct(measurements.map(({ setUp }) => setUp)).sort();
  const rows = distinct(measurements.map(({ fault }) => fault)).flatMap((fault) => {
    const ofFault = measurements.filter((each) => each.fault === fault);
    return distinct(ofFault.map(({ measure }) => measure)).map((measure, index) => {
      const cells = ofFault.filter((each) => each.measure === measure);
      const target = cells.map(targetText).find(Boolean) ?? "";
      const figures = setUps.map((setUp) => cells.filter((each) => each.setUp === setUp).map(figureText)[0] ?? "–");
      return [index === 0 ? fault : "", measure, target, ...figures];
    });
  });
  const head = ["Fault", "Measure", "Target", ...setUps];
  return [head, head.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
}

function targetText({ value }: Measurement): string {
  if ("ms" in value) return value.targetMs === undefined ? "" : `${value.targetMs / 1000} s`;
  return "failed" in value && value.allowed === 0 ? "0" : "";
}

function figureText({ value }: Measurement): string {
  if ("text" in value) return value.text;
  const [text, isMissed] =
    "ms" in value
      ? [`${(value.ms / 1000).toFixed(1)} s`, value.ms > (value.targetMs ?? value.ms)]
      : [
          `${value.failed.toLocaleString("en")} of ${value.sent.toLocaleString("en")}`,
          value.failed > (value.allowed ?? value.failed),
        ];
  return isMissed ? `**${text}**` : text;
}

function distinct(texts: string[]): string[] {
  return [...new Set(texts)];
}
