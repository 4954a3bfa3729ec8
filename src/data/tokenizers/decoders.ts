import { stepsOf, type Definition } from "./definition.js";
import { libraryPart } from "./library.js";

/** Joins tokens into text. */
export function buildDecoder({ decoder, added_tokens: added }: Definition): (tokens: string[]) => string {
  if (!decoder) return (tokens) => tokens.join(" ");
  const steps = stepsOf(decoder).map((step) => {
    // By default a TextDecoder drops a U+FEFF at the start of each run of bytes.
    const text_decoder = new TextDecoder("utf-8", { ignoreBOM: true });
    return Object.assign(libraryPart("decoder", step), { added_tokens: added, text_decoder });
  });
  return (tokens) => steps.reduce((parts, step) => step.decode_chain(parts), tokens).join("");
}
