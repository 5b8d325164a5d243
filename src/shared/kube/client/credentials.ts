import { readFile } from "node:fs/promises";
import { messageOf } from "../../util/errors.ts";
import { KubeError } from "../cluster.ts";
import type { ExecPlugin, KubeCredential, KubeUser, Pem } from "../config/target.ts";

export type PluginRunner = (plugin: ExecPlugin, signal: AbortSignal) => Promise<KubeCredential>;

const REREAD_FILES_MS = 60_000;

/** A plugin may open a browser each time it runs, so a retry loop must wait this long before it reruns a failed one. */
const PLUGIN_COOLDOWN_MS = 10_000;

/** Keeps a user's credential fresh, with one refresh at a time. */
export class CredentialCache {
  readonly #user: KubeUser;
  readonly #runPlugin: PluginRunner | undefined;
  readonly #closed = new AbortController();
  #current: KubeCredential | undefined;
  #refreshing: Promise<KubeCredential> | undefined;
  #failure: { error: unknown; until: number } | undefined;

  constructor(user: KubeUser, runPlugin: PluginRunner | undefined, initial: KubeCredential | undefined) {
    this.#user = user;
    this.#runPlugin = runPlugin;
    this.#current = initial;
  }

  async get(): Promise<KubeCredential> {
    if (this.#current && Date.now() < (this.#current.expiresAt ?? Infinity)) return this.#current;
    if (this.#failure && Date.now() < this.#failure.until) throw this.#failure.error;
    this.#refreshing ??= this.#refresh().finally(() => {
      this.#refreshing = undefined;
    });
    return this.#refreshing;
  }

  /** Drops a credential that the server rejected. Requests that were rejected together share one refresh. */
  discard(credential: KubeCredential): void {
    if (this.#current === credential) this.#current = undefined;
  }

  /** Records that the server rejected even a refreshed credential. */
  giveUp(credential: KubeCredential, error: unknown): void {
    this.discard(credential);
    this.#startCooldown(error);
  }

  close(): void {
    this.#closed.abort();
  }

  async #refresh(): Promise<KubeCredential> {
    const { exec } = this.#user;
    try {
      this.#current = await (exec && this.#runPlugin
        ? this.#runPlugin(exec, this.#closed.signal)
        : readCredential(this.#user));
      return this.#current;
    } catch (error) {
      this.#startCooldown(error);
      throw error;
    }
  }

  #startCooldown(error: unknown): void {
    if (this.#user.exec) this.#failure = { error, until: Date.now() + PLUGIN_COOLDOWN_MS };
  }
}

export async function readPem(pem: Pem): Promise<string> {
  return "data" in pem ? pem.data : readSecret(pem.file);
}

async function readCredential({ token, tokenFile, certificate }: KubeUser): Promise<KubeCredential> {
  const fallBack = (error: unknown): string | Promise<never> => token ?? Promise.reject(error);
  return {
    token: (tokenFile ? await readSecret(tokenFile).catch(fallBack) : token)?.trim(),
    cert: certificate && (await readPem(certificate.cert)),
    key: certificate && (await readPem(certificate.key)),
    expiresAt: Date.now() + REREAD_FILES_MS,
  };
}

async function readSecret(file: string): Promise<string> {
  try {
    return await readFile(file, "utf8");
  } catch (cause) {
    throw new KubeError(0, `Cannot read a file that the cluster's credentials need: ${messageOf(cause)}.`, {
      hint: "Fix its path in your kubeconfig, or log in to the cluster again.",
      cause,
    });
  }
}
