// Follows the links in the manual, in a checkout or in an installed package.
import { existsSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";

function anchorsOf(text) {
  // A comment in a sample is no heading.
  const titles = text.replace(/^```.*?^```/gms, "").match(/(?<=^#+ ).*/gm);
  return titles.map((title) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-"),
  );
}

/** The links that lead to no file, or to no heading. */
export function findBrokenLinks(top) {
  const read = (page) => readFileSync(join(top, page), "utf8");
  const pages = ["README.md", "CHANGELOG.md", "SECURITY.md", ...new Bun.Glob("docs/*.md").scanSync(top)];
  return pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https:)([^)#]*)(?:#([^)]+))?\)/g)].flatMap(([link, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page;
      const isWhole = existsSync(join(top, target)) && (!anchor || anchorsOf(read(target)).includes(anchor));
      return isWhole ? [] : [`${page}: ${link}`];
    }),
  );
}
