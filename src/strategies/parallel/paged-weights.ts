import * as tf from "@tensorflow/tfjs";
import { type Handle, TYPE_CODES } from "../../backend/addon.js";
import { wrapKernelRunner } from "../../backend/engine-hook.js";
import { elementTypeOf } from "../../backend/native-backend.js";
import { requireNativeBackend } from "../../distributed/communication/rank-addon.js";
import { evenSizes, type Group } from "../../distributed/index.js";
import { UsageError } from "../../support/errors.js";

const NOTHING = -1;

/** The data of the weights that are whole at this moment. */
const resident: object[] = [];
let kernelDepth = 0;
let isWatchingKernels = false;

function evictOutsideKernels(): void {
  if (kernelDepth === 0) for (const dataId of resident.splice(0)) requireNativeBackend().evict(dataId);
}

function watchKernels(): void {
  if (isWatchingKernels) return;
  isWatchingKernels = true;
  wrapKernelRunner((next) => (name, inputs, attrs) => {
    kernelDepth++;
    try {
      return next(name, inputs, attrs);
    } finally {
      kernelDepth--;
      evictOutsideKernels();
    }
  });
}

/**
 * ZeRO stage 3. A weight keeps its variable and its shape, but has data only while a kernel reads it, in the forward
 * pass and again in the backward pass. Ranks say which weight they want, so they need not want the same ones.
 */
export class PagedWeights {
  readonly #parameters: tf.Variable[];
  /** The data that each parameter was given here. One that has other data has been assigned to since. */
  readonly #pages = new Map<tf.Variable, object>();

  constructor(
    private readonly group: Group,
    private readonly slices: ReadonlyMap<tf.Variable, tf.Variable>,
  ) {
    this.#parameters = [...slices.keys()];
    watchKernels();
  }

  isPaged(parameter: tf.Variable): boolean {
    return this.#pages.get(parameter) === parameter.dataId;
  }

  /** From now on the parameter's values are those of the ranks' slices. */
  pageOut(parameter: tf.Variable): void {
    const index = this.#parameters.indexOf(parameter);
    const type = elementTypeOf(this.slices.get(parameter) as tf.Variable);
    const page = requireNativeBackend().deferredTensor(parameter.shape, type, (target) => {
      if (this.#pages.get(parameter) !== page.dataId) {
        throw new UsageError(
          "Under ZeRO stage 3, a clone of a weight lasts only until that weight changes. Make a real copy, as with tf.add(weight, 0).",
        );
      }
      evictOutsideKernels();
      this.#serve(index, target);
      resident.push(page.dataId);
    });
    parameter.assign(page);
    this.#pages.set(parameter, page.dataId);
    page.dispose();
  }

  /** Sends slices to the ranks that still want weights, until none does. It comes before any other collective. */
  settle(): void {
    evictOutsideKernels();
    while (this.#serve(NOTHING));
  }

  /** One round of requests. Says whether there were any. */
  #serve(wanted: number, target?: Handle): boolean {
    const { addon } = requireNativeBackend();
    const requests = new Set(this.group.allGatherValues(wanted, "reading weights under ZeRO stage 3"));
    requests.delete(NOTHING);
    for (const index of requests) {
      const parameter = this.#parameters[index];
      const slice = this.slices.get(parameter) as tf.Variable;
      const whole = (index === wanted && target) || addon.allocate(TYPE_CODES[elementTypeOf(slice)], parameter.size);
      try {
        this.group.gatherInto(whole, slice, evenSizes(parameter.size, this.group.size));
      } finally {
        if (whole !== target) addon.release(whole);
      }
    }
    return requests.size > 0;
  }
}
