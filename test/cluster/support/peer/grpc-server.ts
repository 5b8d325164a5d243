import { promisify } from "node:util";
import { Metadata, Server, ServerCredentials, status } from "@grpc/grpc-js";
import { SERVICE } from "./grpc-service.ts";

/**
 * Responds to each message with `name`, in the body and in a trailer. The message `fail` gets an error without a body.
 */
export function serveGrpc(name: string, address: string): Promise<number> {
  const trailers = () => Metadata.fromHttp2Headers({ "served-by": name });
  const server = new Server();
  server.addService(SERVICE, {
    call({ request }, respond) {
      if (request === "fail") respond({ code: status.NOT_FOUND, details: "no such thing: ü", metadata: trailers() });
      else respond(null, `${name} ${request}`, trailers());
    },
    chat(stream) {
      stream.on("data", (message: string) => stream.write(`${name} ${message}`));
      stream.on("end", () => stream.end(trailers()));
    },
  });
  return promisify(server.bindAsync.bind(server))(address, ServerCredentials.createInsecure());
}
