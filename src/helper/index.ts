// What the CLI needs in order to start the root helper. The helper's own process begins in main.ts.
export { detachHelper } from "./detach.ts";
export { SYSTEM_PATH } from "./platform.ts";
export { isElevated } from "./windows.ts";
