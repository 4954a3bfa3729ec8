/** Five key/value groups and 37 tokens divide evenly among none of 2, 3 and 4 ranks. */
export const CONFIG = {
  vocab_size: 37,
  hidden_size: 24,
  intermediate_size: 43,
  num_hidden_layers: 2,
  num_attention_heads: 10,
  num_key_value_heads: 5,
  head_dim: 4,
  initializer_range: 0.2,
};
