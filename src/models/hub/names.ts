/** Names from users and from the server become paths in the cache, so each kind has a strict form. */

const PART = String.raw`\w(?:[\w.-]{0,94}\w)?`;
const HUB_NAME = new RegExp(`^(?:${PART}/)?${PART}$`);
const WINDOWS_DEVICE = /^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i;

/** "owner/model", or a bare "model". Text that only a path can be, such as "./model", is never sent to the hub. */
export const isHubName = (text: string): boolean =>
  HUB_NAME.test(text) && !/--|\.\.|\.(git|json|ya?ml|safetensors)$/.test(text);

/** One step of a path, on any system. */
export const isFileName = (text: string): boolean => /^\w([\w.+-]{0,198}\w)?$/.test(text) && !WINDOWS_DEVICE.test(text);

export const isCommit = (text: string): boolean => /^[0-9a-f]{40}$/.test(text);

/** A branch, a tag, a commit, or a name such as "refs/pr/1". */
export const isRevision = (text: string): boolean => text.length <= 200 && text.split("/").every(isFileName);
