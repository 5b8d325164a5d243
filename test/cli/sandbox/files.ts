import { join } from "node:path";
import { scratchFolder } from "../../support/folders.ts";

/** The path of a new file with this text or data. `beside` are further files in its folder. */
export function fileWith(content, beside = {}) {
  return join(scratchFolder({ ...beside, "spec.yaml": content }), "spec.yaml");
}

export const workload = (name, namespace = "shop") => ({ kind: "Deployment", namespace, name });

export const forkOf = (name, image = `${name}-fork`, more = {}) => ({
  forkOf: workload(name),
  customizations: { images: [{ image }], ...more },
});
