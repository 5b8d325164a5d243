// Declares only the parts of this package that are safe to use. Its `set` and `remove` lose lines of the file.
declare module "hosts-etc" {
  export const HOSTS: string;
  export class Host {
    constructor(host: string, address: string, options?: { region?: string });
    makeHostLine(): string;
    makeRegionLine(): string;
  }
}
