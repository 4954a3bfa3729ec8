/** A row for each FP8 layer, coloured by how near each figure is to its limit. */
import { formatShare, type LayerSummary, LIMITS, sharesOf, SNR_EDGES, snrHeat, TENSORS } from "./layers.js";
import { type Markup, markup } from "./markup.js";

const formatSnr = (snr: number) => (snr >= 150 ? "exact" : snr.toFixed(1));
const EMPTY = markup`<td>-</td>`;

function snrCell(snr: number | undefined): Markup {
  return snr === undefined ? EMPTY : markup`<td class="heat${snrHeat(snr)}">${formatSnr(snr)}</td>`;
}

function shareCell(layer: LayerSummary, figure: "saturated" | "flushed"): Markup {
  const { shares, worst, heat } = sharesOf(layer, figure);
  const details = shares.map(({ noun, share }) => `${noun} ${formatShare(share)}`).join(", ");
  return markup`<td class="heat${heat}" title="${details}">${formatShare(worst)}</td>`;
}

function row(layer: LayerSummary): Markup {
  const periods = layer.history.map(({ lastStep, snr }) =>
    snr === Infinity
      ? markup`<i></i>`
      : markup`<i class="heat${snrHeat(snr)}" title="step ${lastStep}: ${formatSnr(snr)} dB"></i>`,
  );
  const isSuspect = layer.problems.length > 0;
  const name = layer.name.split(/(?<=\.)/).map((part) => markup`${part}<wbr>`);
  return markup`<tr><th scope="row" class="${isSuspect ? "suspect" : ""}">${isSuspect && "▲ "}${name}</th>${Object.keys(
    TENSORS,
  ).map((tensor) => snrCell(layer.figures[`${tensor}_snr`]))}${shareCell(layer, "saturated")}${shareCell(
    layer,
    "flushed",
  )}<td class="history"><div>${periods}</div></td></tr>\n`;
}

export function heatMap(layers: LayerSummary[]): Markup {
  const { history } = layers[0];
  const ranges = [`${SNR_EDGES[0]} dB or more`, ...SNR_EDGES.map((edge) => `under ${edge}`)];
  return markup`<p class="legend">${ranges.map((range, heat) => markup`<span><i class="heat${heat}"></i>${range}</span>`)}</p>
<div class="scroll" tabindex="0"><table class="heat"><thead>
<tr><td></td><th colspan="4">Signal to noise, dB</th><th colspan="2">Share of values</th><th>Lowest signal to noise</th></tr>
<tr><th>layer</th>${Object.values(TENSORS).map((noun) => markup`<th>${noun}</th>`)}<th>saturated</th><th>flushed</th>
<th><div class="ends"><span>step ${history[0].lastStep}</span><span>${history[history.length - 1].lastStep}</span></div></th></tr>
</thead><tbody>
${layers.map(row)}</tbody></table></div>
<p class="note">Signal to noise is against bf16. Each number is the value that the worst quarter of the sampled steps reach,
and a share is that of the layer's worst tensor. ▲ marks a layer that is under ${LIMITS.snr} dB,
or flushes more than ${formatShare(LIMITS.flushed)} of a tensor to zero. Saturation matters only where it lowers the signal to noise.</p>`;
}
