/** A classifier's confusion matrix, its scores for each class, and its most confident mistakes. */
import { type Markup, markup } from "../compare/markup.js";
import type { Scores } from "./read-runs.js";

const MAX_MATRIX_CLASSES = 30;
const MAX_LISTED_CLASSES = 100;
const MAX_CONFUSIONS = 20;
const MAX_MISTAKES = 20;
const MAX_INPUT_LENGTH = 300;
const SHADE_EDGES = [0, 0.02, 0.1, 0.3];

export const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;

function matrix(confusion: number[][], labels: string[]): Markup {
  const rows = confusion.map((counts, truth) => {
    const total = counts.reduce((sum, count) => sum + count, 0);
    const cells = counts.map((count, answer) => {
      const shade = SHADE_EDGES.filter((edge) => count > edge * total).length;
      const details = `${labels[truth]} taken for ${labels[answer]}: ${count} of ${total}`;
      const colour = count === 0 ? "none" : `${truth === answer ? "right" : "heat"}${shade}`;
      return markup`<td class="${colour}" title="${details}">${count}</td>`;
    });
    return markup`<tr><th scope="row">${labels[truth]}</th>${cells}</tr>\n`;
  });
  const isTight = labels.join("").length > 40;
  return markup`<div class="scroll" tabindex="0"><table class="heat matrix${isTight && " tight"}"><thead>
<tr><td></td><th colspan="${labels.length}">predicted</th></tr>
<tr><th>true class</th>${labels.map((label) => markup`<th scope="col"><span>${label}</span></th>`)}</tr></thead>
<tbody>${rows}</tbody></table></div><p class="note">A cell's shade is its share of the row.</p>`;
}

function table(headings: string[], rows: (string | number)[][], kind: string): Markup {
  const row = ([first, ...rest]: (string | number)[]) =>
    markup`<tr><th scope="row">${first}</th>${rest.map((cell) => markup`<td>${cell}</td>`)}</tr>\n`;
  return markup`<div class="scroll" tabindex="0"><table class="results ${kind}">
<thead><tr>${headings.map((heading) => markup`<th>${heading}</th>`)}</tr></thead><tbody>${rows.map(row)}</tbody></table></div>`;
}

function confusionPart({ confusion, perClass }: Scores): Markup | undefined {
  const labels = perClass.map(({ label }) => label);
  if (!confusion) return undefined;
  if (labels.length <= MAX_MATRIX_CLASSES)
    return markup`<section><h3>Confusion matrix</h3>${matrix(confusion, labels)}</section>`;
  const pairs = confusion.flatMap((counts, truth) =>
    counts.flatMap((count, answer) => (count > 0 && truth !== answer ? [{ truth, answer, count }] : [])),
  );
  const worst = pairs.sort((a, b) => b.count - a.count).slice(0, MAX_CONFUSIONS);
  const rows = worst.map(({ truth, answer, count }) => [labels[truth], labels[answer], count]);
  return markup`<section><h3>Most frequent confusions</h3>${table(["true class", "predicted", "samples"], rows, "")}</section>`;
}

function classPart({ perClass }: Scores): Markup {
  const isCut = perClass.length > MAX_LISTED_CLASSES;
  const occurring = perClass.filter(({ support }) => support > 0);
  const shown = isCut ? occurring.sort((a, b) => a.f1 - b.f1).slice(0, MAX_LISTED_CLASSES) : perClass;
  const rows = shown.map(({ label, precision, recall, f1, support }) => [
    label,
    ...[precision, recall, f1].map((share) => (support > 0 ? percent(share) : "-")),
    support,
  ]);
  return markup`<section><h3>${isCut ? `The ${shown.length} weakest of ${perClass.length} classes` : "Scores by class"}</h3>
${table(["class", "precision", "recall", "F1", "samples"], rows, "")}</section>`;
}

function mistakePart({ mistakes }: Scores): Markup {
  if (mistakes.length === 0) return markup`<p>It made no mistake.</p>`;
  const cut = (text: string) =>
    text.length > MAX_INPUT_LENGTH ? `${[...text].slice(0, MAX_INPUT_LENGTH).join("")}…` : text;
  const worst = mistakes.toSorted((a, b) => b.score - a.score).slice(0, MAX_MISTAKES);
  const rows = worst.map(({ input, label, predicted, score }) => [cut(input), label, predicted, percent(score)]);
  return markup`<h3>Most confident mistakes</h3>${table(["input", "true class", "predicted", "confidence"], rows, "mistakes")}
<p class="note">A mistake that the model is sure of often points to a wrong label.</p>`;
}

export const classifierParts = (scores: Scores): Markup =>
  markup`<div class="halves">${confusionPart(scores)}${classPart(scores)}</div>${mistakePart(scores)}`;
