import * as tf from "@tensorflow/tfjs";
import { checkLinear } from "../../backend/fused/ops.js";
import { denseParts } from "../../backend/layers-internals.js";
import { Linear, Module } from "../../nn/index.js";
import { fp8StateOf, type Fp8LayerState } from "./layer-state.js";
import { fp8Linear } from "./linear-op.js";
import { activeRegion } from "./region.js";
import { watchers, type Fp8Statistics } from "./statistics.js";

/** A `Linear` that multiplies in FP8 inside `fp8Autocast`, and is a plain one outside. */
export class Fp8Linear extends Linear {
  /** The scales and amax histories. A Trainer checkpoints them by itself. */
  get fp8State(): Fp8LayerState {
    return fp8StateOf(this);
  }

  override forward(x: tf.Tensor): tf.Tensor {
    const region = activeRegion();
    if (!region) return super.forward(x);
    checkLinear(x, this.weight, this.bias);
    return fp8Linear({ layer: this, region, x, weight: this.weight, bias: this.bias, inputAxis: 1 });
  }
}

export type LinearLayer = Linear | tf.layers.Layer;
export type Model = Module | tf.LayersModel;

const stockCalls = new WeakMap<object, tf.layers.Layer["call"]>();

export function isFp8Layer(layer: object): boolean {
  return layer instanceof Fp8Linear || stockCalls.has(layer);
}

function enableFp8(layer: LinearLayer): void {
  if (layer instanceof Linear) return void Object.setPrototypeOf(layer, Fp8Linear.prototype);
  const stockCall = layer.call;
  stockCalls.set(layer, stockCall);
  layer.call = (inputs, kwargs) => {
    const region = activeRegion();
    if (!region) return stockCall.call(layer, inputs, kwargs);
    const { kernel, bias, activation } = denseParts(layer);
    const operands = { x: [inputs].flat()[0], weight: kernel.read(), bias: bias?.read() };
    return tf.tidy(() => activation.apply(fp8Linear({ layer, region, ...operands, inputAxis: 0 })));
  };
}

export function disableFp8(layer: LinearLayer): void {
  if (layer instanceof Linear) Object.setPrototypeOf(layer, Linear.prototype);
  else layer.call = stockCalls.get(layer) ?? layer.call;
  stockCalls.delete(layer);
}

/** The layer itself changes, so every name, tie and reference to it stays as it was. */
export function toggleFp8(layer: LinearLayer): void {
  (isFp8Layer(layer) ? disableFp8 : enableFp8)(layer);
}

/** Every module and stock leaf layer of a model, by name. */
export function namedParts(model: Model): [string, Module | tf.layers.Layer][] {
  if (model instanceof Module) return [...model.namedModules(), ...model.namedLayers()];
  const layers = Object.assign(new Module(), { model }).namedLayers();
  return layers.map(([name, layer]) => [name.slice("model.".length), layer]);
}

export function namedFp8Layers(model: Model): [string, object][] {
  return namedParts(model).filter(([, part]) => isFp8Layer(part));
}

/** Reports on every FP8 cast and output of the model's layers, until the returned function is called. It is slow. */
export function watchFp8(model: Model, listener: (layerName: string, statistics: Fp8Statistics) => void): () => void {
  const names = new Map(namedFp8Layers(model).map(([name, layer]) => [layer, name]));
  const watcher = (layer: object, statistics: Fp8Statistics) => {
    const name = names.get(layer);
    if (name !== undefined) listener(name, statistics);
  };
  watchers.add(watcher);
  return () => void watchers.delete(watcher);
}
