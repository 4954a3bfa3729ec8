import { type Dirent, readdirSync, realpathSync, statSync } from "node:fs";
import { join, relative } from "node:path";
import { fileError } from "../../io/files.js";
import { UsageError } from "../../support/errors.js";
import { listSome } from "../targets.js";
import { type ImageInfo, inspectImage } from "./decode.js";

const MAX_FILES = 2_000_000;
const MAX_DEPTH = 16;
const HEADERS_AT_ONCE = 32;
const IMAGE_NAME = /\.(jpe?g|jpe|jfif|png|apng|webp|gif|tiff?|avif|hei[cf]|svg)$/i;
/** Images that sharp cannot read. Skipping them as strays would hide that a class has lost its photos. */
const UNSUPPORTED_NAME = /\.(bmp|p[bgp]m|jxl|jp2|cr[23]|nef|arw|dng)$/i;
/** What operating systems, archivers and network drives leave behind. */
const CLUTTER = /^(\.|__MACOSX$|@eaDir$|thumbs\.db$|desktop\.ini$)/i;

export interface Listing {
  images: string[];
  /** Other files, apart from clutter. */
  strays: string[];
}

export const isImageName = (path: string): boolean => IMAGE_NAME.test(path) || UNSUPPORTED_NAME.test(path);

/** In an order that depends on neither the file system nor the locale. */
function entriesOf(folder: string): { name: string; isFolder: boolean }[] {
  let entries: Dirent[];
  try {
    if (!statSync(folder).isDirectory()) throw new UsageError(`${folder} is a file. Name a folder of images.`);
    entries = readdirSync(folder, { withFileTypes: true });
  } catch (error) {
    throw fileError("read", folder, error);
  }
  const isFolder = (entry: Dirent) =>
    (entry.isSymbolicLink() ? statSync(join(folder, entry.name), { throwIfNoEntry: false }) : entry)?.isDirectory() ??
    false;
  return entries
    .filter(({ name }) => !CLUTTER.test(name))
    .map((entry) => ({ name: entry.name, isFolder: isFolder(entry) }))
    .sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** The files in a folder and in those below it. */
function listImages(root: string): Listing {
  const listing: Listing = { images: [], strays: [] };
  const visited = new Set<string>();
  const visit = (folder: string, depth: number) => {
    const entries = entriesOf(folder);
    // A link may lead back up.
    if (visited.has(realpathSync(folder))) return;
    visited.add(realpathSync(folder));
    if (depth > MAX_DEPTH) throw new UsageError(`${root} nests deeper than the limit of ${MAX_DEPTH} folders.`);
    for (const { name, isFolder } of entries) {
      if (isFolder) visit(join(folder, name), depth + 1);
      else listing[isImageName(name) ? "images" : "strays"].push(join(folder, name));
    }
    if (listing.images.length + listing.strays.length > MAX_FILES) {
      throw new UsageError(`${root} has over ${MAX_FILES} files, which is the limit. Use a part of it.`);
    }
  };
  visit(root, 0);
  return listing;
}

/** One image, or all those in a folder. */
export function listInput(path: string): Listing {
  if (statSync(path, { throwIfNoEntry: false })?.isFile()) return { images: [path], strays: [] };
  const listing = listImages(path);
  if (listing.images.length > 0) return listing;
  throw new UsageError(`${path} holds no images, such as .jpg, .png or .webp files.`);
}

export interface ClassFolders {
  root: string;
  /** The images of each class, by the name of its folder. */
  classes: Map<string, string[]>;
  strays: string[];
}

export function listClassFolders(root: string): ClassFolders {
  const classes = new Map<string, string[]>();
  let strays: string[] = [];
  for (const { name, isFolder } of entriesOf(root)) {
    const path = join(root, name);
    const listing = isFolder ? listImages(path) : undefined;
    // macOS stores names with their accents apart.
    if (listing?.images.length)
      classes.set(name.normalize(), [...(classes.get(name.normalize()) ?? []), ...listing.images]);
    strays = strays.concat(listing?.images.length ? listing.strays : path);
  }
  const names = [...classes.keys()];
  if (names.length === 0) {
    throw new UsageError(
      `${root} has no folder with images. Give each class a folder, as in ${join(root, "cats", "1.jpg")}.`,
    );
  }
  const train = names.find((name) => /^train(ing)?$/i.test(name));
  if (train && names.every((name) => /^(train(ing)?|val(id(ation)?)?|dev|test(ing)?)$/i.test(name))) {
    throw new UsageError(
      `${root} holds splits (${names.join(", ")}), not classes. Set path to ${join(root, train)}, and valPath and testPath to the others.`,
    );
  }
  return { root, classes, strays };
}

export function noteStrays(root: string, strays: string[], notify: (message: string) => void): void {
  const names = strays.map((path) => relative(root, path));
  if (names.length > 0) notify(`${root}: stray files are skipped: ${listSome(names, 3)}.`);
}

/** Reads every header, so that broken files are named together and before any training. */
export async function inspectImages(paths: string[]): Promise<ImageInfo[]> {
  const images: ImageInfo[] = [];
  const faults: Error[] = [];
  for (let start = 0; start < paths.length && faults.length < 10; start += HEADERS_AT_ONCE) {
    const some = paths.slice(start, start + HEADERS_AT_ONCE);
    for (const result of await Promise.allSettled(some.map((path) => inspectImage(path, path)))) {
      if (result.status === "fulfilled") images.push(result.value);
      else faults.push(result.reason);
    }
  }
  if (faults.length === 0) return images;
  const messages = new Set(faults.slice(0, 10).map(({ message }) => message));
  throw new UsageError([...messages].join("\n"), { cause: faults[0] });
}
