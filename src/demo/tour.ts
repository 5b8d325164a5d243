import { KEY_HEADER } from "../shared/net/routing/carriers.ts";
import { UserError } from "../shared/util/errors.ts";
import type { Demo } from "./demo.ts";
import { LAPTOP_LINE } from "./laptop.ts";
import type { SampleResponse } from "./sample-app.ts";

/** The answer to each of the demo's two requests, one line a hop. */
export interface SampleResponses {
  unkeyed: string[];
  keyed: string[];
}

/** Sends a request without the key and one with it. Rejects unless each took the way that it should. */
export async function sendSampleRequests({ ask, key }: Pick<Demo, "ask" | "key">): Promise<SampleResponses> {
  return {
    unkeyed: hopsOf(await ask(), "products products-", "without the key"),
    keyed: hopsOf(await ask({ [KEY_HEADER]: key }), LAPTOP_LINE, "with the key"),
  };
}

function hopsOf({ status, text }: SampleResponse, products: string, which: string): string[] {
  const expected = ["frontend frontend-", products, "reviews reviews-"];
  const hops = text.trimEnd().split("\n");
  const asExpected = hops.length === expected.length && expected.every((start, hop) => hops[hop]?.startsWith(start));
  if (status === 200 && asExpected) return hops;
  throw new UserError(`The request ${which} got the wrong answer: ${status} ${JSON.stringify(text)}`, {
    hint: "This is a fault in devtunnel. `devtunnel demo -v` shows the agent's log.",
  });
}
