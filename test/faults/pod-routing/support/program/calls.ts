// What a test can ask the program to do. Arguments and results travel as JSON.
export { address, canConnect } from "../../../../cluster/support/peer/dial.ts";
export { request } from "../../../../cluster/support/peer/http-client.ts";
export { requestsByUserAgent, serve } from "./application.ts";
export { sendOnce } from "./client.ts";
export { connectionsAccepted, listenAsRouter, speakAsRouter } from "./impostor.ts";
export { loadReport, startLoad, stopLoad } from "./load.ts";
export { beginLongRequest, finishLongRequests } from "./long-request.ts";
export { press } from "./pressure.ts";
