import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import globals from "globals";
import typescript from "typescript-eslint";

/** Imports point down this list, never up. */
const layers = [
  ["cli"],
  ["export"],
  ["models"],
  ["trainer"],
  ["strategies", "accelerators"],
  ["plugins"],
  ["quantization"],
  ["distributed"],
  ["graph"],
  ["precision"],
  ["nn", "optim", "data", "io"],
  ["backend"],
  ["support"],
];

const forbid = (files, regex, message) => ({
  files,
  rules: { "no-restricted-imports": ["error", { patterns: [{ regex, message }] }] },
});

const layerRules = layers.slice(1).map((folders, index) =>
  forbid(
    folders.map((folder) => `src/${folder}/**`),
    `^(\\.\\./)+(${layers
      .slice(0, index + 1)
      .flat()
      .join("|")})/|^trencadis`,
    "Imports point down the layer list in eslint.config.js.",
  ),
);

export default defineConfig(
  { ignores: ["dist", "build", "release", "runs"] },
  js.configs.recommended,
  typescript.configs.recommended,
  { languageOptions: { globals: globals.node } },
  ...layerRules,
  {
    files: ["src/**"],
    rules: {
      "no-restricted-syntax": [
        "error",
        {
          selector: "Identifier[name=/^(rmSync|cpSync)$/]",
          message: "It fails on accented paths on Windows in some releases of Node. Use io/remove.ts or copyFileSync.",
        },
      ],
    },
  },
  forbid(
    ["callbacks/**", "examples/**"],
    "/src/(?!(index|api)\\.js$)",
    "Callbacks and examples use the public API only.",
  ),
);
