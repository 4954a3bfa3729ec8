import { z } from "zod";
import type { Module } from "../../nn/index.js";
import { listNames } from "../../nn/names.js";
import { makeMasterWeight } from "../../optim/master-weights.js";

const names = z.array(z.string());
const savedSwitch = z.object({ offAtStart: names, off: names });
export const switchesSchema = z.object({ trainable: savedSwitch, training: savedSwitch });
type Saved = z.output<typeof switchesSchema>;
type Kind = keyof Saved;

const KINDS = ["trainable", "training"] as const;
const WORDS = { trainable: ["frozen", "trainable"], training: ["in eval mode", "in training mode"] };

/**
 * Which parameters are frozen and which modules are in evaluation mode. A resumed fit gets back what was switched during
 * the saved one. What the program now sets up differently from the start is its own choice, and is only reported.
 */
export class Switches {
  #offAtStart: Record<Kind, string[]> | undefined;
  #saved: Saved | undefined;
  /** What applies to training, during a validation or after the fit. */
  #held: Record<Kind, Map<string, boolean>> | undefined;

  constructor(private readonly module: Module) {}

  /** Call once the hooks have set the fit up. Returns what differs from the checkpoint that the fit resumes from. */
  start(): string[] {
    this.#replay();
    const [saved, offAtStart] = [this.#saved, { trainable: this.#off("trainable"), training: this.#off("training") }];
    this.#offAtStart = offAtStart;
    if (!saved) return [];
    return KINDS.flatMap((kind) => {
      const [wasOff, switched] = [new Set(saved[kind].off), switchedIn(saved[kind])];
      const startedOff = saved[kind].offAtStart.filter((name) => switched.has(name));
      offAtStart[kind] = [...offAtStart[kind].filter((name) => !switched.has(name)), ...startedOff];
      return [false, true].flatMap((on) => {
        const changed = [...this.#read(kind)].flatMap(([name, now]) =>
          now === on && wasOff.has(name) === on ? [name] : [],
        );
        return changed.length > 0
          ? [`Unlike in the checkpoint, these are ${WORDS[kind][Number(on)]}: ${listNames(changed, 3)}.`]
          : [];
      });
    });
  }

  /** Until the returned function is called, `save` gives the switches of this moment. */
  hold(): () => void {
    this.#held = { trainable: this.#read("trainable"), training: this.#read("training") };
    return () => (this.#held = undefined);
  }

  save(): Saved {
    const [trainable, training] = KINDS.map((kind) => {
      const off = this.#off(kind);
      return { offAtStart: this.#offAtStart?.[kind] ?? this.#saved?.[kind].offAtStart ?? off, off };
    });
    return { trainable, training };
  }

  load(saved: Saved): void {
    this.#saved = saved;
    this.#replay();
  }

  #replay(): void {
    if (!this.#saved) return;
    const { module } = this;
    for (const kind of KINDS) {
      const [wasOff, switched] = [new Set(this.#saved[kind].off), switchedIn(this.#saved[kind])];
      const wrong = [...this.#read(kind)].filter(([name, on]) => switched.has(name) && on === wasOff.has(name));
      const [toOff, toOn] = [true, false].map((on) => wrong.flatMap(([name, now]) => (now === on ? [name] : [])));
      if (kind === "training") {
        for (const [name, part] of module.namedModules()) if (switched.has(name)) part.training = !wasOff.has(name);
        continue;
      }
      if (toOff.length > 0) module.freeze(toOff);
      if (toOn.length > 0) module.unfreeze(toOn);
      // These have trained, so the checkpoint holds them as float32.
      for (const [name, parameter] of module.namedParameters()) if (switched.has(name)) makeMasterWeight(parameter);
    }
  }

  #read(kind: Kind): Map<string, boolean> {
    const { module } = this;
    if (this.#held) return this.#held[kind];
    if (kind === "trainable") return new Map(module.namedParameters().map(([name, each]) => [name, each.trainable]));
    return new Map(module.namedModules().map(([name, part]) => [name, part.training]));
  }

  #off(kind: Kind): string[] {
    return [...this.#read(kind)].flatMap(([name, on]) => (on ? [] : [name]));
  }
}

function switchedIn({ offAtStart, off }: Saved[Kind]): Set<string> {
  const [before, after] = [new Set(offAtStart), new Set(off)];
  return new Set([...before, ...after].filter((name) => before.has(name) !== after.has(name)));
}
