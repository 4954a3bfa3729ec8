/** The special tokens that go around one text or a pair, and truncation to make room for them. */
import { stepsOf, type Step } from "./definition.js";

/** A special token's id, or the place of the first or second text, with its token type. */
export type Frame = { part: number | "A" | "B"; type: number }[];

type TemplateItem = Partial<Record<"SpecialToken" | "Sequence", { id: string; type_id: number }>>;

/** A post-processor from two templates, which are written as in ["[CLS]", "A", "[SEP]"], a list for each token type. */
export function templateProcessor(single: string[][], pair: string[][], idOf: (token: string) => number): Step {
  const isText = (id: string) => id === "A" || id === "B";
  const items = (template: string[][]): TemplateItem[] =>
    template.flatMap((ids, type_id) =>
      ids.map((id) => ({ [isText(id) ? "Sequence" : "SpecialToken"]: { id, type_id } })),
    );
  const special = pair.flat().filter((id) => !isText(id));
  return {
    type: "TemplateProcessing",
    single: items(single),
    pair: items(pair),
    special_tokens: Object.fromEntries(special.map((id) => [id, { id, ids: [idOf(id)], tokens: [id] }])),
  };
}

const typed = (...segments: Frame[number]["part"][][]): Frame =>
  segments.flatMap((parts, type) => parts.map((part) => ({ part, type })));

export function framesOf(postProcessor: Step | null): { single: Frame; pair: Frame } {
  const steps = stepsOf(postProcessor).filter(({ type }) => type !== "ByteLevel");
  if (steps.length === 0) return { single: typed(["A"]), pair: typed(["A"], ["B"]) };
  const [step] = steps;
  if (steps.length === 1 && step.type === "TemplateProcessing") {
    const special = step.special_tokens as Record<string, { ids: number[] }>;
    const read = (items: unknown): Frame =>
      (items as TemplateItem[]).flatMap(({ SpecialToken: token, Sequence: text }): Frame => {
        if (token) return special[token.id].ids.map((part) => ({ part, type: token.type_id }));
        return [{ part: text!.id === "A" ? "A" : "B", type: text!.type_id }];
      });
    return { single: read(step.single), pair: read(step.pair) };
  }
  if (steps.length === 1 && (step.type === "BertProcessing" || step.type === "RobertaProcessing")) {
    const [cls, sep] = [step.cls, step.sep].map((token) => (token as [string, number])[1]);
    const pair =
      step.type === "BertProcessing" ? typed([cls, "A", sep], ["B", sep]) : typed([cls, "A", sep, sep, "B", sep]);
    return { single: typed([cls, "A", sep]), pair };
  }
  throw new Error(`the post-processor ${steps.map(({ type }) => type).join(" + ")} is not supported`);
}

/** transformers' "longest_first": the longer text gives way, down to half of the room. */
export function truncatedLengths(first: number, second: number, room: number): [number, number] {
  if (first + second <= room) return [first, second];
  const shorter = Math.min(first, second, Math.floor(room / 2));
  return first > second ? [room - shorter, shorter] : [shorter, room - shorter];
}
