import { existsSync, readFileSync } from "node:fs";
import { dirname, join, relative, sep } from "node:path";
import ignore, { type Ignore } from "ignore";

interface Layer {
  /** The folder that its patterns start from. */
  base: string;
  patterns: Ignore;
}

/** The ignore files that bear on one folder, as Git reads them: the nearest that speaks of a path decides. */
export class IgnoreRules {
  /** The nearest first. */
  readonly #layers: Layer[];

  private constructor(layers: Layer[]) {
    this.#layers = layers;
  }

  /** For the folder that the user named. If its repository ignores it, as it may `dist`, only its own rules count. */
  static at(root: string): IgnoreRules {
    const chain = [root];
    for (let top = root; !existsSync(join(top, ".git")); top = dirname(top)) {
      if (dirname(top) === top) return new IgnoreRules([]).inside(root);
      chain.unshift(dirname(top));
    }
    const [repository = root, ...below] = chain;
    let rules = new IgnoreRules(layerOf(repository, ".git/info/exclude")).inside(repository);
    for (const folder of below) {
      if (rules.ignores(folder, true)) return new IgnoreRules([]).inside(root);
      rules = rules.inside(folder);
    }
    return rules;
  }

  ignores(path: string, isFolder: boolean): boolean {
    for (const layer of this.#layers) {
      const { ignored, unignored } = layer.patterns.test(pathIn(layer, path, isFolder));
      if (ignored || unignored) return ignored;
    }
    return false;
  }

  /** The rules for what is in `folder`, which these rules do not ignore. */
  inside(folder: string): IgnoreRules {
    // Where a nearer file has taken the folder back, a farther one must not go on ignoring all that is in it.
    const outer = this.#layers.map((layer) => {
      const path = pathIn(layer, folder, true);
      if (layer.base === folder || !layer.patterns.ignores(path)) return layer;
      return {
        ...layer,
        patterns: patterns()
          .add(layer.patterns)
          .add(`!/${path.replace(/[\\*?[\]]/g, "\\$&")}`),
      };
    });
    return new IgnoreRules([...layerOf(folder, ".gitignore"), ...outer]);
  }
}

function patterns(): Ignore {
  return ignore({ ignoreCase: false, allowRelativePaths: true });
}

function layerOf(base: string, file: string): Layer[] {
  const path = join(base, file);
  return existsSync(path) ? [{ base, patterns: patterns().add(readFileSync(path, "utf8")) }] : [];
}

function pathIn({ base }: Layer, path: string, isFolder: boolean): string {
  return relative(base, path).replaceAll(sep, "/") + (isFolder ? "/" : "");
}
