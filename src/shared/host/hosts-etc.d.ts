// Only what is safe to use: the package's `set` and `remove` rewrite the whole file, and lose lines.
declare module "hosts-etc" {
  export const HOSTS: string;
  export class Host {
    constructor(host: string, address: string, options?: { region?: string });
    makeHostLine(): string;
    makeRegionLine(): string;
  }
}
