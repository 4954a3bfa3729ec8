/** MurmurHash3's finalizer: every input bit affects every output bit. */
function mix(value: number): number {
  value = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  value = Math.imul(value ^ (value >>> 13), 0xc2b2ae35);
  return (value ^ (value >>> 16)) >>> 0;
}

/** Random 32-bit words that depend only on the seed and the epoch. */
function randomWords(seed: number, epoch: number): () => number {
  const key = mix(mix(seed) ^ Math.floor(seed / 2 ** 32));
  let counter = mix(key + epoch);
  return () => mix(mix((counter = (counter + 0x9e3779b9) >>> 0)) ^ key);
}

/** Numbers from 0 to 1 for one sample in one epoch, whatever batch or rank it falls to. */
export function sampleRandom(seed: number, epoch: number, sample: number): () => number {
  const nextWord = randomWords(mix(randomWords(seed, epoch)() ^ mix(sample + 1)), sample);
  return () => nextWord() / 2 ** 32;
}

const ROUNDS = 8;
/** With narrower halves, a Feistel network favours some orders of a short list. */
const MIN_HALF_BITS = 4;

/**
 * The index at each position of a shuffled order of `size` items. It is a Feistel network, not a table,
 * so it takes no memory however large the corpus, and resuming in mid-epoch takes no time.
 */
export function permutation(size: number, seed: number, epoch: number): (position: number) => number {
  const half = 2 ** Math.max(MIN_HALF_BITS, Math.ceil(Math.log2(Math.max(size, 1)) / 2));
  const keys = Array.from({ length: ROUNDS }, randomWords(seed, epoch));
  return (position) => {
    let index = position;
    do {
      let left = Math.floor(index / half);
      let right = index % half;
      for (const key of keys) {
        const mixed = left ^ (mix(right ^ key) & (half - 1));
        left = right;
        right = mixed;
      }
      index = left * half + right;
    } while (index >= size);
    return index;
  };
}

/** Shuffles a stream by holding back `capacity` items and releasing a random one for each that arrives. */
export class ShuffleBuffer<Item> {
  readonly held: Item[] = [];
  private readonly nextWord: () => number;

  constructor(
    private readonly capacity: number,
    seed: number,
    epoch: number,
  ) {
    this.nextWord = randomWords(seed, epoch);
  }

  get isFull(): boolean {
    return this.held.length >= this.capacity;
  }

  take(): Item {
    const index = this.nextWord() % this.held.length;
    const item = this.held[index];
    this.held[index] = this.held[this.held.length - 1];
    this.held.pop();
    return item;
  }
}
