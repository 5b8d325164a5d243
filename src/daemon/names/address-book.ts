import { createHash } from "node:crypto";
import { mkdir, readFile, rename, writeFile } from "node:fs/promises";
import { dirname } from "node:path";
import * as v from "valibot";
import { isNameAddress, LISTENER_ADDRESS, nameAddress } from "../../shared/protocol/helper/addresses.ts";
import { MAX_ADDRESSES } from "../../shared/protocol/helper/api.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";

const VERSION = 1;
const MAX_REMEMBERED = 2 * MAX_ADDRESSES;

const Stored = v.pipe(
  v.string(),
  v.parseJson(),
  v.object({
    version: v.literal(VERSION),
    /** Pairs of a target's id and its address. The least recently used come first. */
    addresses: v.array(v.tuple([v.string(), v.pipe(v.string(), v.check(isNameAddress))])),
  }),
);

/** Gives each name a loopback address, and remembers it, because programs cache addresses across a reconnect. */
export class AddressBook {
  readonly #path: string;
  readonly #addresses = new Map<string, string>();
  readonly #used = new Set([LISTENER_ADDRESS]);
  #unsaved = false;

  constructor(path: string) {
    this.#path = path;
  }

  /** Ignores a missing or damaged file. Most names then get the same address again, as it is derived from a hash. */
  async load(): Promise<void> {
    const stored = v.safeParse(
      Stored,
      await readFile(this.#path, "utf8").catch(ignoreError("reading the saved addresses")),
    );
    for (const [id, address] of stored.success ? stored.output.addresses.slice(-MAX_REMEMBERED) : []) {
      if (this.#used.has(address) || this.#addresses.has(id)) continue;
      this.#used.add(address);
      this.#addresses.set(id, address);
    }
  }

  assign<T extends { id: string }>(targets: readonly T[]): (T & { address: string })[] {
    const addressed = targets.map((target) => {
      const address = this.#addresses.get(target.id) ?? this.#freeAddress(target.id);
      this.#addresses.delete(target.id);
      this.#addresses.set(target.id, address);
      return { ...target, address };
    });
    for (const [id, address] of this.#addresses) {
      if (this.#addresses.size <= MAX_REMEMBERED) break;
      this.#addresses.delete(id);
      this.#used.delete(address);
    }
    return addressed;
  }

  async save(): Promise<void> {
    if (!this.#unsaved) return;
    const draft = `${this.#path}.new`;
    await mkdir(dirname(this.#path), { recursive: true, mode: 0o700 });
    await writeFile(draft, JSON.stringify({ version: VERSION, addresses: [...this.#addresses] }), { mode: 0o600 });
    await rename(draft, this.#path);
    this.#unsaved = false;
  }

  /** The hash includes the file's path, so that two users' daemons on one machine do not bind the same addresses. */
  #freeAddress(id: string): string {
    let index = createHash("sha256").update(`${this.#path}\0${id}`).digest().readUInt32BE();
    while (this.#used.has(nameAddress(index))) index++;
    this.#used.add(nameAddress(index));
    this.#unsaved = true;
    return nameAddress(index);
  }
}
