// Apart from carriers.ts, because the browser extension can import nothing that needs Node.

export const KEY_HEADER = "x-devtunnel-key";
/** The key's name in `baggage`, `tracestate`, a cookie or a query. */
export const KEY_NAME = "devtunnel-key";
