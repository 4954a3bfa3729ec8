/** A user's function that chooses layers. */
import { warnOnce } from "../support/errors.js";

export type NameFilter<Layer> = (name: string, layer: Layer) => boolean;

const NAME_COMES_FIRST = /^[^(]*\(\s*_?(\w*name|path|fqn)\b/i;

/**
 * The layers that `filter(name, layer)` accepts. torchao's filters take (layer, name), and given ours they would accept
 * every layer or none. So a filter that tells layers apart only in that order is used in that order.
 */
export function filterLayers<Layer>(
  owner: string,
  layers: [string, Layer][],
  filter: NameFilter<Layer>,
): [string, Layer][] {
  const choose = () => layers.filter(([name, layer]) => filter(name, layer));
  if (filter.length < 2 || NAME_COMES_FIRST.test(String(filter))) return choose();
  const attempt = (work: typeof choose) => {
    try {
      return work();
    } catch {
      return undefined;
    }
  };
  const isTelling = (some: unknown[] = []) => some.length > 0 && some.length < layers.length;
  const chosen = attempt(choose);
  if (chosen && isTelling(chosen)) return chosen;
  const swapped = attempt(() => layers.filter(([name, layer]) => filter(layer as never, name as never)));
  if (!swapped || !(isTelling(swapped) || (!chosen && swapped.length > 0))) return chosen ?? choose();
  warnOnce(`${owner}: the filter was given (layer, name), as in torchao, since it expects that. Write (name, layer).`);
  return swapped;
}
