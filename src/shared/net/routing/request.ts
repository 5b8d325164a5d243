import { type Cidr, parseCidr } from "./cidr.ts";
import { type NameValue, parseCookies } from "./header-lists.ts";

const NONE: readonly NameValue[] = [];
/** Matches the scheme and authority of an absolute URL. */
export const URL_ORIGIN = /^[a-z][a-z0-9+.-]*:\/\/[^/?]*/i;

/** The parts of a request that routing looks at, in any HTTP version. Each part is parsed when it is first used. */
export class RoutedRequest {
  /** The path and query, or an absolute URL. */
  readonly target: string;
  /** Lower-case names alternate with their values. All are Latin-1, so each character is one byte on the wire. */
  readonly headers: readonly string[];
  readonly #clientAddress: string;
  #path: string | undefined;
  #cookies: readonly NameValue[] | undefined;
  #query: readonly NameValue[] | undefined;
  #client: Cidr | undefined;

  constructor(target: string, headers: readonly string[], clientAddress: string) {
    this.target = target;
    this.headers = headers;
    this.#clientAddress = clientAddress;
  }

  get path(): string {
    this.#path ??= this.target.replace(URL_ORIGIN, "").split("?", 1)[0] || "/";
    return this.#path;
  }

  get query(): readonly NameValue[] {
    const start = this.target.indexOf("?");
    this.#query ??= start < 0 ? NONE : [...new URLSearchParams(this.target.slice(start))];
    return this.#query;
  }

  get cookies(): readonly NameValue[] {
    this.#cookies ??= this.values("cookie").flatMap(parseCookies);
    return this.#cookies;
  }

  get client(): Cidr | undefined {
    this.#client ??= parseCidr(this.#clientAddress);
    return this.#client;
  }

  /** Returns the value of each header with this lower-case name. */
  values(name: string): string[] {
    const values: string[] = [];
    for (let index = 0; index < this.headers.length; index += 2) {
      if (this.headers[index] === name) values.push(this.headers[index + 1] as string);
    }
    return values;
  }
}
