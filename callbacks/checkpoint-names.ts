import { formatMetric } from "./format.js";

export const EXTENSION = ".safetensors";

/** Fills in a Lightning template: "{epoch}-{val_loss:.2f}" gives "epoch=3-val_loss=0.25". */
export function checkpointName(template: string, values: Readonly<Record<string, number | undefined>>): string {
  const name = template.replace(
    /\{([^{}:]+)(?::(?:\.(\d)f|0(\d)d))?\}/g,
    (_, key: string, decimals?: string, width?: string) => {
      const value = values[key] ?? NaN;
      const plain = Number.isInteger(value) ? String(value) : formatMetric(value);
      return `${key}=${decimals ? value.toFixed(Number(decimals)) : plain.padStart(Number(width ?? 0), "0")}`;
    },
  );
  return name.replace(/\.(safetensors|ckpt)$/, "").replace(/[\\/:*?"<>|]/g, "_");
}

/** Whether every brace belongs to a placeholder that `checkpointName` knows. */
export const isTemplate = (template: string): boolean => !/[{}]/.test(checkpointName(template, {}));
