import * as tf from "@tensorflow/tfjs";
import { silenceAdvert } from "./engine-hook.js";
export const ENGINES = ["auto", "native", "tfjs-node", "tfjs"] as const;
export type EngineChoice = (typeof ENGINES)[number];
export interface EngineInfo {
  engine: Exclude<EngineChoice, "auto">;
  isa: string | null;
  threads: number | null;
  notes: string[];
}
export function useEngine(choice: EngineChoice): void {
  void choice;
  void tf.setBackend("cpu");
  silenceAdvert(tf.backend());
}
export function engineInfo(): EngineInfo {
  return { engine: "tfjs", isa: null, threads: null, notes: [] };
}
