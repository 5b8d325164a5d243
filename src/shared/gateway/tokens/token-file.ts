import { chmod, chown, mkdir, open, realpath, rename, rm, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import { pause } from "../../util/async.ts";
import { ignoreError } from "../../util/debug-log.ts";
import { codeOf, messageOf, UserError } from "../../util/errors.ts";
import { readTextFile, writeFailure } from "../../util/files/text-file.ts";
import { absolutePath, defaultConfigPath } from "../../util/files/user-paths.ts";
import { serial } from "../../util/serial.ts";
import type { Keyring } from "./keyring.ts";
import { formatTokens, type TokenStore } from "./token-list.ts";
import { parseTokens, type TokenRecord } from "./token-records.ts";

const MAX_FILE_BYTES = 8 << 20;
const POLL_MS = 250;
const LOCK_MS = 5000;

export function tokenFilePath(named: string | undefined, env: NodeJS.ProcessEnv): string {
  return named ? absolutePath(named, ".", env) : join(dirname(defaultConfigPath(env)), "tokens.json");
}

export function tokenFile(path: string): TokenStore {
  const read = async (): Promise<TokenRecord[]> => parseTokens(await readTextFile(path, MAX_FILE_BYTES), path);
  return {
    place: path,
    read,
    async update(change) {
      try {
        await mkdir(dirname(path), { recursive: true });
        const target = await realpath(path).catch(ignoreError("resolving the path of the token file"));
        await rewrite(target ?? path, async () => formatTokens(change(await read())));
      } catch (cause) {
        throw writeFailure(path, cause);
      }
    },
  };
}

/**
 * Keeps `keyring` in sync with the file until `signal` aborts. Rejects if the first read fails. Resolves to a function
 * that reloads the file immediately, so that a token works as soon as it has been created.
 */
export async function followTokenFile(
  path: string,
  keyring: Keyring,
  signal: AbortSignal,
): Promise<() => Promise<void>> {
  const store = tokenFile(path);
  let seen = await fingerprint(path);
  keyring.set(await store.read());
  const reload = serial(async () => {
    const now = await fingerprint(path);
    if (now === seen) return;
    try {
      keyring.set(await store.read());
      seen = now;
    } catch (error) {
      keyring.fail(error);
      seen = "";
    }
  });
  // The file is polled, because fs.watch misses one that is replaced, is behind a symlink, or is on a network drive.
  const timer = setInterval(reload, POLL_MS).unref();
  signal.addEventListener("abort", () => clearInterval(timer));
  return reload;
}

function fingerprint(path: string): Promise<string> {
  return stat(path, { bigint: true }).then(({ ino, size, ctimeNs }) => `${ino} ${size} ${ctimeNs}`, messageOf);
}

/** Replaces the file atomically. The temporary file is also the lock, because only one writer can create it. */
async function rewrite(path: string, content: () => Promise<string>): Promise<void> {
  const draft = `${path}.lock`;
  const handle = await acquireLock(draft);
  try {
    try {
      await handle.writeFile(await content());
      await handle.sync();
    } finally {
      await handle.close();
    }
    // Keep the mode and the owner, because the relay may run as another user and must still be able to read the file.
    const old = await stat(path).catch(ignoreError("reading the mode of the token file"));
    if (old) {
      const owned = chown(draft, old.uid, old.gid).catch(ignoreError("keeping the owner of the token file"));
      await Promise.all([chmod(draft, old.mode), owned]);
    }
    await rename(draft, path);
  } catch (error) {
    await rm(draft, { force: true });
    throw error;
  }
}

async function acquireLock(path: string): ReturnType<typeof open> {
  for (const deadline = performance.now() + LOCK_MS; performance.now() < deadline; await pause(20)) {
    try {
      return await open(path, "wx", 0o600);
    } catch (error) {
      if (codeOf(error) !== "EEXIST") throw error;
    }
  }
  throw new UserError("Another command is changing the tokens.", { hint: `If none is, delete ${path}.` });
}
