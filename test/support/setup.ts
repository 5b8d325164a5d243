// Vitest runs this module again before each test file. Other modules are loaded once and shared by many files, so
// they cannot register a hook for each file themselves.
import { afterAll } from "vitest";
import { endFile } from "./file-end.ts";

afterAll(endFile);
