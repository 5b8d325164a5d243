import { chmod, chown, mkdir, open, realpath, rename, rm, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import { pause } from "../../util/async.ts";
import { codeOf, messageOf, UserError } from "../../util/errors.ts";
import { readTextFile, writeFailure } from "../../util/files/text-file.ts";
import { absolutePath, defaultConfigPath } from "../../util/files/user-paths.ts";
import { serial } from "../../util/serial.ts";
import type { Keyring } from "./keyring.ts";
import { formatTokens, parseTokens, type TokenRecord, type TokenStore } from "./token-list.ts";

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
        await rewrite(await realpath(path).catch(() => path), async () => formatTokens(change(await read())));
      } catch (cause) {
        throw writeFailure(path, cause);
      }
    },
  };
}

/**
 * Keeps `keyring` in step with the file until `signal` aborts. Rejects if the first read fails. Resolves to a function
 * that catches up at once, so that a token works as soon as it has been made.
 */
export async function followTokenFile(
  path: string,
  keyring: Keyring,
  signal: AbortSignal,
): Promise<() => Promise<void>> {
  const store = tokenFile(path);
  let seen = await fingerprint(path);
  keyring.set(await store.read());
  const catchUp = serial(async () => {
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
  // Polled, because a watch misses a file that is replaced, lies behind a link, or is on a network drive.
  const timer = setInterval(catchUp, POLL_MS).unref();
  signal.addEventListener("abort", () => clearInterval(timer));
  return catchUp;
}

function fingerprint(path: string): Promise<string> {
  return stat(path, { bigint: true }).then(({ ino, size, ctimeNs }) => `${ino} ${size} ${ctimeNs}`, messageOf);
}

/** The draft is also the lock: only one writer can create it, and it takes the file's place in one step. */
async function rewrite(path: string, content: () => Promise<string>): Promise<void> {
  const draft = `${path}.lock`;
  const handle = await createAlone(draft);
  try {
    try {
      await handle.writeFile(await content());
      await handle.sync();
    } finally {
      await handle.close();
    }
    // The relay may run as another user, who must still be able to read it.
    const old = await stat(path).catch(() => undefined);
    if (old) await Promise.all([chmod(draft, old.mode), chown(draft, old.uid, old.gid).catch(() => {})]);
    await rename(draft, path);
  } catch (error) {
    await rm(draft, { force: true });
    throw error;
  }
}

async function createAlone(path: string): ReturnType<typeof open> {
  for (const deadline = performance.now() + LOCK_MS; performance.now() < deadline; await pause(20)) {
    try {
      return await open(path, "wx", 0o600);
    } catch (error) {
      if (codeOf(error) !== "EEXIST") throw error;
    }
  }
  throw new UserError("Another command is changing the tokens.", { hint: `If none is, delete ${path}.` });
}
