import { closeSync, openSync } from "node:fs";
import { HOSTS } from "hosts-etc";
import { logIgnored } from "../shared/util/debug-log.ts";
import type { Platform } from "./platform.ts";

/** This has not been tested on Windows. All of 127.0.0.0/8 is local there, and any user may bind a low port. */
export const windows: Platform = {
  firewalls: [],
  flushDnsCache: [{ argv: [String.raw`C:\Windows\System32\ipconfig.exe`, "/flushdns"] }],
};

/** Tests for elevation by opening the hosts file for writing, which is all that the helper needs it for. */
export function isElevated(): boolean {
  try {
    closeSync(openSync(HOSTS, "r+"));
    return true;
  } catch (error) {
    logIgnored("opening the hosts file to test for elevation", error);
    return false;
  }
}
