import fc from "fast-check";
import { expect, test } from "vitest";
import { hasBlock, withBlock } from "../../../src/shared/host/hosts-block.ts";

const web = [{ address: "127.77.0.2", names: ["web.shop", "web"] }];
const db = [{ address: "127.77.0.3", names: ["db.shop"] }];
const add = (text, lines = web) => withBlock(text, lines).text;
const remove = (text) => withBlock(text, []).text;

test("the block is appended, with the file's own line endings", () => {
  expect(add("127.0.0.1 localhost\r\n")).toBe(
    "127.0.0.1 localhost\r\n# region devtunnel\r\n127.77.0.2\tweb.shop web\r\n# end region\r\n",
  );
});

test("any file is byte for byte as before after adding, changing and removing", () => {
  const pieces = [
    "\n",
    "\r\n",
    "\r",
    " ",
    "\t",
    "\xef\xbb\xbf",
    "\xe9",
    "# end region",
    "# region x",
    "127.77.0.9 own",
  ];
  const file = fc.array(fc.oneof(fc.constantFrom(...pieces), fc.string())).map((parts) => parts.join(""));
  fc.assert(
    fc.property(file, (text) => {
      expect(hasBlock(text)).toBe(false);
      expect(add(text).startsWith(text)).toBe(true);
      expect(add(add(text), db)).toBe(add(text, db));
      expect(remove(add(add(text), db))).toBe(text);
    }),
    { seed: 1, numRuns: 2000 },
  );
});

test("a line added after the block stays a line of its own, also where the file had no final newline", () => {
  const edited = `${add("127.0.0.1 localhost")}10.0.0.1 vpn\n`;
  expect(add(edited, db)).toMatch(/# end region\n10.0.0.1 vpn\n$/);
  expect(remove(edited)).toBe("127.0.0.1 localhost\n10.0.0.1 vpn\n");
});

test("a line typed into the block survives it", () => {
  expect(remove(add("a\n").replace("# end", "10.0.0.1 mine\n# end"))).toBe("a\n10.0.0.1 mine\n");
});

test("removing a block that lost its end marker removes nothing else", () => {
  const theirs = "# region other\n127.77.9.9 theirs\n# end region\n";
  expect(remove(add("a\n").replace("# end region\n", theirs))).toBe(`a\n${theirs}`);
});

test("a doubled block, a block that an editor converted, and padding from a killed write are all removed", () => {
  expect(remove(add("a\n") + add(""))).toBe("a\n");
  expect(remove(add("a").replaceAll("\n", "\r\n"))).toBe("a");
  expect(remove(`\xef\xbb\xbf${add("")}`)).toBe("\xef\xbb\xbf");
  expect(remove(`${add("a")}      `)).toBe("a");
});

test("a name that the file already defines is skipped, however it is spelt", () => {
  const { text, taken } = withBlock("10.0.0.1 other\tWEB. # web.shop\n", web);
  expect(taken).toEqual(["web"]);
  expect(text).toContain("127.77.0.2\tweb.shop\n");
});
