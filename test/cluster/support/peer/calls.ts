// What a test can ask a peer to do. Arguments and results travel as JSON.
export { address, canConnect, lookUp } from "./dial.ts";
export { grpcCall, grpcCancelMany, grpcChat } from "./grpc-client.ts";
export { events, request, requestsOnHttp2, requestsOnKeptAlive, stall, webSocket } from "./http-client.ts";
export { loadReport, startLoad, stopLoad } from "./load.ts";
export { serve } from "./servers.ts";
export { datagram, exchange, openLines, say } from "./socket-client.ts";
