// These names are not in carriers.ts because the browser extension uses them, and cannot import code that needs Node.

export const KEY_HEADER = "x-devtunnel-key";
/** The key's name in `baggage`, `tracestate`, a cookie or a query. */
export const KEY_NAME = "devtunnel-key";
