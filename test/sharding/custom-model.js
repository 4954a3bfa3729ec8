import * as tf from "@tensorflow/tfjs";
import { fused, nn } from "trencadis";

const [WIDTH, HEAD] = [12, 4];

/** Fused projections, a norm that all heads share, and a row layer that is declared before its column layer. */
class Block extends nn.Module {
  qkv = new nn.Linear(WIDTH, (10 + 5 + 5) * HEAD);
  queryNorm = new nn.RMSNorm(HEAD);
  out = new nn.Linear(10 * HEAD, WIDTH);
  mlp = { down: new nn.Linear(7, WIDTH), gateUp: new nn.Linear(WIDTH, 14) };

  forward(x) {
    const [batch, tokens] = x.shape;
    const heads = tf.reshape(this.qkv.forward(x), [batch, tokens, -1, HEAD]);
    const groups = heads.shape[2] / 4;
    const [q, k, v] = tf.split(heads, [2 * groups, groups, groups], 2);
    const mixed = fused.attention(this.queryNorm.forward(q), k, v, { causal: true });
    const attended = tf.add(x, this.out.forward(tf.reshape(mixed, [batch, tokens, -1])));
    const { gateUp, down } = this.mlp;
    const product = down.forward(fused.swiGlu(...tf.split(gateUp.forward(attended), 2, 2)));
    return tf.add(attended, down.allReduce ? down.postAllReduce(down.allReduce(product)) : product);
  }
}

export class CustomModel extends nn.Module {
  blocks = [new Block(), new Block()];
  head = new nn.Linear(WIDTH, 11);

  forward(x) {
    return this.head.forward(this.blocks.reduce((hidden, block) => block.forward(hidden), x));
  }
}

export const CUSTOM_PLAN = [
  { match: "*.qkv", style: "column", heads: 5, parts: [40, 20, 20] },
  { match: "*.queryNorm", style: "shared" },
  { match: "*.out", style: "row" },
  { match: "*.gateUp", style: "column", parts: 2 },
  { match: "*.down", style: "scoped_row" },
  { match: "head", style: "hidden" },
];
