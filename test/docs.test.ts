// Keeps the manual from pointing at things that are not there: pages, headings and source files.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { describe, expect, test } from "vitest";

const ROOT = fileURLToPath(new URL("..", import.meta.url));

/** Lists the files below a folder that have an extension, as paths from the repository's root. */
function filesIn(folder: string, extension: string): string[] {
  return readdirSync(join(ROOT, folder), { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(extension))
    .map((name) => `${folder}/${name.replaceAll("\\", "/")}`);
}

const MANUAL = filesIn("docs", ".md");
const PAGES = ["README.md", "CONTRIBUTING.md", "scripts/lab/README.md", "test/released/README.md", ...MANUAL];

const read = (path: string) => readFileSync(resolve(ROOT, path), "utf8");
const exists = (path: string) => existsSync(resolve(ROOT, path));
const proseOf = (path: string) => read(path).replace(/^ *```.*?^ *```$/gms, "");
const captures = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map(([, capture = ""]) => capture);

function localLinksOf(page: string): string[] {
  const withoutCode = proseOf(page).replace(/`[^`\n]*`/g, "");
  return captures(withoutCode, /\]\(([^)\s]+)\)/g).filter((link) => !/^https?:/.test(link));
}

/** Returns the anchors that GitHub makes from a page's headings. */
function anchorsOf(path: string): string[] {
  const headings = captures(proseOf(path).toLowerCase(), /^#+ (.*)$/gm);
  return headings.map((text) => text.replace(/[^\p{L}\d _-]/gu, "").replaceAll(" ", "-"));
}

function isBroken(page: string, link: string): boolean {
  const [file, anchor] = link.split("#");
  const path = file ? join(dirname(page), file) : page;
  return !exists(path) || (anchor !== undefined && !anchorsOf(path).includes(anchor));
}

/** Finds the repository's own paths in a page's text and code blocks, such as `src/cli/main.ts`. */
function sourcePathsOf(page: string): string[] {
  return captures(read(page), /(?<=^|[\s`])((?:src|test|scripts|bench|docs|\.ci|\.github)\/[\w./-]*[\w/])/gm);
}

describe.each(PAGES)("%s", (page) => {
  test("links only to files and headings that exist", () => {
    expect(localLinksOf(page).filter((link) => isBroken(page, link))).toEqual([]);
  });

  test("names only source paths that exist", () => {
    expect(sourcePathsOf(page).filter((path) => !exists(path))).toEqual([]);
  });
});

test("the README links to every page of the manual", () => {
  const links = localLinksOf("README.md");
  expect(MANUAL.filter((page) => !links.includes(page))).toEqual([]);
});

test("the source's messages and comments name only pages that exist", () => {
  const pages = filesIn("src", ".ts").flatMap((file) => captures(read(file), /(?<![\w/])(docs\/[\w/-]+\.md)/g));
  expect(pages).not.toEqual([]);
  expect(pages.filter((page) => !exists(page))).toEqual([]);
});
