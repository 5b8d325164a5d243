import { generate } from "selfsigned";

export async function certificateFor(name, altNames = [{ type: 2, value: name }]) {
  const { cert, private: key } = await generate([{ name: "commonName", value: name }], {
    keyType: "ec",
    algorithm: "sha256",
    extensions: [{ name: "subjectAltName", altNames }],
  });
  return { cert, key };
}

export const serverIdentity = await certificateFor("api", [
  { type: 2, value: "api.test" },
  { type: 7, ip: "127.0.0.1" },
]);
