import { readFile } from "node:fs/promises";
import { messageOf } from "../../util/errors.ts";
import { KubeError } from "../cluster.ts";
import type { KubeCredential, KubeUser, Pem } from "../config/target.ts";
import { type PluginTerminal, runCredentialPlugin } from "./exec-plugin.ts";

const REREAD_FILES_MS = 60_000;

/** A plugin may open a browser each time it runs, so loops that retry must not run a failing one at their own pace. */
const PLUGIN_COOLDOWN_MS = 10_000;

/** Keeps a user's credential fresh, with one refresh at a time. */
export class CredentialCache {
  readonly #user: KubeUser;
  readonly #terminal: PluginTerminal;
  readonly #closed = new AbortController();
  #current: KubeCredential | undefined;
  #refreshing: Promise<KubeCredential> | undefined;
  #failure: { error: unknown; until: number } | undefined;

  constructor(user: KubeUser, terminal: PluginTerminal, initial: KubeCredential | undefined) {
    this.#user = user;
    this.#terminal = terminal;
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

  /** The server did not accept `credential`. Requests that were refused together share one refresh. */
  discard(credential: KubeCredential): void {
    if (this.#current === credential) this.#current = undefined;
  }

  /** Even a refreshed credential was refused. */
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
      this.#current = await (exec
        ? runCredentialPlugin(exec, this.#terminal, this.#closed.signal)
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
      hint: "Mend its path in your kubeconfig, or log in to the cluster again.",
      cause,
    });
  }
}
