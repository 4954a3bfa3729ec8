#!/usr/bin/env node
// A reader such as `head` may leave early.
process.stdout.on("error", (error) => {
  if (error.code !== "EPIPE") throw error;
  process.exit();
});

try {
  const { main } = await import("../dist/src/cli/main.js");
  const code = await main(process.argv.slice(2));
  process.exitCode ||= code;
} catch (error) {
  // The import itself can fail through the user's doing, as with a broken extension.
  if (error?.name !== "UsageError") throw error;
  console.error(`error: ${error.message}`);
  process.exitCode = 2;
}
