import { hintOf, messageOf } from "../../shared/util/errors.ts";
import type { DoctorContext } from "./doctor.ts";

/** Only `failed` makes `doctor` fail. */
export type FindingStatus = "ok" | "warning" | "failed" | "skipped";

export interface Finding {
  status: FindingStatus;
  message: string;
  /** What mends it. */
  hint?: string | undefined;
}

export interface Check {
  /** Scripts rely on it. */
  name: string;
  /** Earlier checks. If one of them failed or was skipped, so that this could only repeat it, this is skipped. */
  needs?(patient: DoctorContext): string[];
  /** At least one finding. It changes nothing; a rejection is a finding too. */
  run(patient: DoctorContext): Promise<Finding[]>;
}

export interface CheckResult extends Finding {
  check: string;
}

export const ok = (message: string): Finding => ({ status: "ok", message });
export const skipped = (message: string): Finding => ({ status: "skipped", message });
export const warning = (message: string, hint?: string): Finding => ({ status: "warning", message, hint });
export const failed = (message: string, hint?: string): Finding => ({ status: "failed", message, hint });

/** `findings`, or that all is well if there are none. */
export function findingsOrOk(findings: Finding[], allIsWell: string): Finding[] {
  return findings.length > 0 ? findings : [ok(allIsWell)];
}

/** Runs each check as soon as those that it needs have passed. The results keep the order of `checks`. */
export async function runChecks(checks: readonly Check[], patient: DoctorContext): Promise<CheckResult[]> {
  const running = new Map<string, Promise<Finding[]>>();
  const run = async (check: Check): Promise<Finding[]> => {
    for (const name of check.needs?.(patient) ?? []) {
      const earlier = (await running.get(name)) ?? [];
      if (earlier.some(({ status }) => status === "failed")) return [skipped(`It needs the check "${name}" to pass.`)];
      const cause = earlier.find(({ status }) => status === "skipped");
      if (cause) return [cause];
    }
    return check.run(patient).catch((error: unknown) => [failed(messageOf(error), hintOf(error))]);
  };
  for (const check of checks) running.set(check.name, run(check));
  const results = [...running].map(async ([check, found]) => (await found).map((finding) => ({ check, ...finding })));
  return (await Promise.all(results)).flat();
}
