import { warnOnce } from "../../support/errors.js";
import type { State, Stateful } from "../../support/state.js";
import type { DeviceProfile } from "../devices.js";
import { FP8_ROLES, type Fp8Recipe, type Fp8Role, type Fp8Scaler } from "./recipe.js";

export type Scalers = Record<Fp8Role, Fp8Scaler>;

const descriptions = new WeakMap<Fp8Recipe, string>();

function describe(recipe: Fp8Recipe, device: DeviceProfile): string {
  const text = descriptions.get(recipe) ?? `${recipe.constructor.name} ${JSON.stringify(recipe.settings?.() ?? {})}`;
  descriptions.set(recipe, text);
  return `${text} on ${device.name}`;
}

/** A layer's scales and amax histories. They belong to one recipe and device, and start afresh under another. */
export class Fp8LayerState implements Stateful {
  private current?: { setup: string; recipe: Fp8Recipe; scalers: Scalers };
  /** Waits here until the layer next runs, since only then is its recipe known. */
  private loaded?: State;

  /** @internal Undefined until the layer has run. */
  get scalers(): Scalers | undefined {
    return this.current?.scalers;
  }

  /** @internal */
  scalersFor(recipe: Fp8Recipe, device: DeviceProfile): Scalers {
    const setup = describe(recipe, device);
    // Without settings to compare, only the very same object is known to be the same recipe.
    if (this.current?.setup !== setup || (!recipe.settings && this.current.recipe !== recipe)) {
      const scalers = Object.fromEntries(FP8_ROLES.map((role) => [role, recipe.createScaler(role, device)])) as Scalers;
      this.current = { setup, recipe, scalers };
    }
    if (this.loaded) this.restore(this.loaded, this.current.scalers, setup);
    return this.current.scalers;
  }

  private restore(saved: State, scalers: Scalers, setup: string): void {
    this.loaded = undefined;
    if (saved.setup === setup) {
      for (const role of FP8_ROLES) scalers[role].loadStateDict?.(saved[role] as State);
    } else {
      warnOnce(`The saved FP8 scales belong to ${saved.setup}, but this run uses ${setup}. They start afresh.`);
    }
  }

  stateDict(): State {
    if (this.loaded || !this.current) return this.loaded ?? {};
    const { setup, scalers } = this.current;
    return { setup, ...Object.fromEntries(FP8_ROLES.map((role) => [role, scalers[role].stateDict?.() ?? {}])) };
  }

  loadStateDict(state: State): void {
    this.current = undefined;
    this.loaded = state.setup === undefined ? undefined : state;
  }
}

const states = new WeakMap<object, Fp8LayerState>();

export function fp8StateOf(layer: object): Fp8LayerState {
  const state = states.get(layer) ?? new Fp8LayerState();
  states.set(layer, state);
  return state;
}
