// Runs anew before each test file, while other modules are loaded once for many files.
import { afterAll } from "vitest";
import { endFile } from "./file-end.ts";

afterAll(endFile);
