/** How raw samples become tensors, and tensors become answers. It is saved with the weights. */
import { z } from "zod";
import { UsageError } from "../support/errors.js";
import type { State } from "../support/state.js";
import { imageSettingsSchema } from "./images/settings.js";

const SIGNATURE_VERSION = 1;

const statistics = { mean: z.number(), std: z.number().positive() };
/** With `flagsEmpty`, one more input tells the model that the cell was empty. */
const measured = { name: z.string(), ...statistics, flagsEmpty: z.boolean() };

export const dateOrderSchema = z.enum(["dmy", "mdy"]);

const columnSchema = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("number"), ...measured }),
  z.object({ kind: z.literal("date"), ...measured, order: dateOrderSchema.nullable(), hasTime: z.boolean() }),
  z.object({ kind: z.literal("category"), name: z.string(), categories: z.array(z.string()) }),
]);

const inputsSchema = z.discriminatedUnion("kind", [
  z.object({
    kind: z.literal("table"),
    columns: z.array(columnSchema).min(1),
    standardize: z.boolean(),
    /** Only where the training table had decimal commas. */
    decimal: z.literal(",").optional(),
  }),
  z.object({ kind: z.literal("text"), columns: z.array(z.string()).min(1).max(2), maxLength: z.int().positive() }),
  z.object({ kind: z.literal("image"), ...imageSettingsSchema.shape }),
]);

export const taskSchema = z.enum(["classification", "multi-label", "regression"]);

const labelsSchema = z.object({
  task: taskSchema,
  /** The name of each output. */
  names: z.array(z.string()).min(1),
  columns: z.array(z.string()).min(1),
  exact: z.boolean(),
  /** Between several labels in one cell. */
  separator: z.string().nullable(),
  /** Training samples in all, and of each class. A model from the hub has none. */
  samples: z.int().nonnegative(),
  counts: z.array(z.int().nonnegative()),
  /** Of a numeric target. */
  ...statistics,
});

/** Which samples were trained on, to notice when a later run would score them as held out. */
export const originSchema = z.object({
  name: z.string(),
  fingerprint: z.string(),
  valShare: z.number(),
  testShare: z.number(),
  splitSeed: z.number(),
  stratify: z.boolean(),
});

const signatureSchema = z.object({ inputs: inputsSchema, labels: labelsSchema, origin: originSchema.nullable() });

export type Signature = z.output<typeof signatureSchema>;
export type Inputs = Signature["inputs"];
export type InputsOf<Kind extends Inputs["kind"]> = Extract<Inputs, { kind: Kind }>;
export type Labels = Signature["labels"];
export type Origin = z.output<typeof originSchema>;
export type Column = z.output<typeof columnSchema>;
export type DateOrder = z.output<typeof dateOrderSchema>;
export type Task = Labels["task"];

/** Labels of which only the names are known. */
export function namedLabels(task: Task, names: string[], columns = ["label"]): Labels {
  return { task, names, columns, exact: false, separator: null, samples: 0, counts: [], mean: 0, std: 1 };
}

export const signatureState = (signature: Signature): State => ({ version: SIGNATURE_VERSION, ...signature });

/** `owner` says where the state was found. */
export function parseSignature(state: unknown, owner: string): Signature {
  const { version } = Object(state);
  if (typeof version === "number" && version > SIGNATURE_VERSION) {
    throw new UsageError(`${owner} describes its columns and classes in format ${version}. Upgrade Trencadis.`);
  }
  const result = signatureSchema.safeParse(state);
  if (result.success) return result.data;
  throw new UsageError(`${owner} is damaged at "${result.error.issues[0].path.join(".")}". Use another copy.`);
}

/** The inputs, if there are any, which must be of the kind that `owner` deals in. */
export function inputsOf<Kind extends Inputs["kind"]>(kind: Kind, inputs: Inputs | undefined, owner: string) {
  if (inputs === undefined || inputs.kind === kind) return inputs as InputsOf<Kind> | undefined;
  const pair = {
    table: "CSVData with MLPClassifier",
    text: "LabeledTextData with TextClassifier",
    image: "ImageFolderData with ImageClassifier",
  };
  throw new UsageError(
    `${owner} is for ${kind} inputs, but was given ${inputs.kind} inputs. Use ${pair[kind]}, or ${pair[inputs.kind]}.`,
  );
}
