import { defineKernel } from "./kernel.js";

/** Adds the rows of `x` to those of `table` at `indices`, in place if nothing else shares the table. */
defineKernel("AddToRows", (run, { table, x, indices }) => {
  const y = run.writable(table);
  run.addon.scatterAddTo(run.handle(x), run.handle(indices), run.handle(y), 1, table.shape[0], table.shape[1]);
  return y;
});
