import { closeSync, openSync } from "node:fs";
import { HOSTS } from "hosts-etc";
import type { Platform } from "./platform.ts";

/** Untested on Windows. All of 127.0.0.0/8 is local there, and any user may bind a low port. */
export const windows: Platform = {
  firewalls: [],
  flushDnsCache: [{ argv: [String.raw`C:\Windows\System32\ipconfig.exe`, "/flushdns"] }],
};

/** Asks for the one right that elevation is needed for. */
export function isElevated(): boolean {
  try {
    closeSync(openSync(HOSTS, "r+"));
    return true;
  } catch {
    return false;
  }
}
