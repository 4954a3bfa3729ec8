/** Reads conversations from the shapes in which people keep them. */
import { isRecord } from "../../io/json.js";
import { UsageError } from "../../support/errors.js";
import { columnIndex, describeRow, findColumn, readRecords, valueAt, type Row, type Table } from "../records.js";
import type { ChatMessage } from "../tokenizer.js";

export interface Chat {
  /** Where it is in its file, for messages. */
  place: string;
  messages: ChatMessage[];
  /** The indices of the messages to learn. */
  answers: number[];
  /** Further values for the chat template. */
  variables: Record<string, unknown>;
  /** Where the record is two texts, which a model without a chat template can learn too. */
  plain?: { prompt: string; completion: string };
}

export interface ChatFields {
  messages?: string;
  prompt?: string;
  completion?: string;
  encoding?: string;
}

const MAX_MESSAGES = 1000;
/** ShareGPT's and Gemini's names. */
const ROLES = new Map(Object.entries({ human: "user", gpt: "assistant", model: "assistant", bot: "assistant" }));
const EXAMPLE = '[{"role": "user", "content": "…"}, {"role": "assistant", "content": "…"}]';

const isMissing = (value: unknown) => value === undefined || value === null || value === "";

/** A CSV cell holds a list or an object as JSON. */
function parsed(value: unknown, place: string, field: string): unknown {
  if (typeof value !== "string") return value;
  try {
    return JSON.parse(value);
  } catch {
    throw new UsageError(
      `${place}, has a "${field}" that is not JSON. Save the column with json.dumps or JSON.stringify.`,
    );
  }
}

function textOf(content: unknown, place: string): string {
  if (["string", "number", "boolean"].includes(typeof content)) return String(content);
  const isText = (part: unknown) => isRecord(part) && typeof part.text === "string";
  if (Array.isArray(content) && content.every(isText)) return content.map(({ text }) => text).join("");
  throw new UsageError(`${place}, has a message whose content is not text. Only text can be trained on.`);
}

function toMessage(given: unknown, place: string): ChatMessage & { weight?: unknown } {
  // Parquet gives every message every key, as null.
  const entries = Object.entries(isRecord(given) ? given : {}).filter(([, value]) => value !== null);
  const {
    from,
    value,
    role = from,
    content = value,
    ...others
  } = Object.fromEntries(
    entries.map(([key, item]) => [/^(role|content|from|value)$/i.test(key) ? key.toLowerCase() : key, item]),
  );
  if (typeof role !== "string" || (content === undefined && !others.tool_calls)) {
    throw new UsageError(`${place}, has a message without a role or a content. Messages look like ${EXAMPLE}.`);
  }
  const name = role.trim().toLowerCase();
  return { role: ROLES.get(name) ?? name, content: textOf(content ?? "", place), ...others };
}

function toMessages(given: unknown, place: string): ReturnType<typeof toMessage>[] {
  if (!Array.isArray(given)) throw new UsageError(`${place}, does not hold a list of messages, such as ${EXAMPLE}.`);
  if (given.length > MAX_MESSAGES)
    throw new UsageError(`${place}, has over ${MAX_MESSAGES} messages, which is the limit.`);
  return given.map((message) => toMessage(message, place));
}

/** A prompt or a completion is a text, or a list of messages. */
function toTurns(value: unknown, role: string, place: string, isCell: boolean) {
  if (isMissing(value)) return [];
  const isList = Array.isArray(value) || (isCell && /^\[\s*\{\s*["'](role|content|from)["']/.test(String(value)));
  return isList ? toMessages(parsed(value, place, role), place) : [{ role, content: textOf(value, place) }];
}

function columnsOf(table: Table, fields: ChatFields) {
  const find = (given: string | undefined, ...usual: string[]) =>
    given === undefined
      ? usual.map((name) => findColumn(table, name)).find((at) => at !== undefined)
      : columnIndex(table, given);
  const asksForPairs = fields.prompt !== undefined || fields.completion !== undefined;
  const columns = {
    messages: asksForPairs ? undefined : find(fields.messages, "messages", "conversations"),
    prompt: find(fields.prompt, "prompt"),
    completion: find(fields.completion, "completion"),
    system: find(undefined, "system"),
    tools: find(undefined, "tools"),
    variables: find(undefined, "chat_template_kwargs"),
  };
  if (columns.messages !== undefined || (columns.prompt !== undefined && columns.completion !== undefined))
    return columns;
  throw new UsageError(
    `${table.path} needs a field "messages", or "prompt" and "completion", and has ${table.headings.slice(0, 20).join(", ")}. ` +
      `Set messages, or prompt and completion, to the names of yours.`,
  );
}

function toChat(table: Table, row: Row, columns: ReturnType<typeof columnsOf>): Chat {
  const place = describeRow(table, row);
  const read = (name: keyof typeof columns) => (columns[name] === undefined ? undefined : valueAt(row, columns[name]));
  const readJson = (name: keyof typeof columns) =>
    isMissing(read(name)) ? undefined : parsed(read(name), place, name);
  const [prompt, completion, whole] = [read("prompt"), read("completion"), readJson("messages")];
  const asked = whole ? [] : toTurns(prompt, "user", place, !row.values);
  const rest = whole ? toMessages(whole, place) : toTurns(completion, "assistant", place, !row.values);
  if (!whole && asked.length === 0 && rest.length > 0)
    throw new UsageError(`${place}, has a completion and no prompt.`);
  const hasSystem = [...asked, ...rest][0]?.role === "system" || isMissing(read("system"));
  const context = hasSystem ? asked : [{ role: "system", content: textOf(read("system"), place) }, ...asked];
  // A weight of 0 is how OpenAI's format leaves an answer out of the loss.
  const isAnswer = (message: ReturnType<typeof toMessage>) =>
    message.role === "assistant" && message.weight !== 0 && (message.content.trim() !== "" || "tool_calls" in message);
  const isPlain = !whole && context.length === 1 && !Array.isArray(prompt) && !Array.isArray(completion);
  return {
    place,
    messages: [...context, ...rest],
    answers: rest.flatMap((message, at) => (isAnswer(message) && context.length + at > 0 ? context.length + at : [])),
    variables: { tools: readJson("tools") ?? null, ...Object(readJson("variables")) },
    plain: isPlain ? { prompt: asked[0]?.content ?? "", completion: rest[0]?.content ?? "" } : undefined,
  };
}

export async function readChats(path: string, fields: ChatFields): Promise<Chat[]> {
  const { messages = "messages", prompt = "prompt", completion = "completion", encoding } = fields;
  const table = await readRecords(path, { columns: [messages, prompt, completion, "conversations"], encoding });
  const columns = columnsOf(table, fields);
  return table.rows.map((row) => toChat(table, row, columns));
}
