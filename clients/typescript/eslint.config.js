import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import globals from "globals";
import typescript from "typescript-eslint";

export default defineConfig(
  { ignores: ["types", "test/*.ts"] },
  js.configs.recommended,
  { rules: { eqeqeq: "error", "prefer-const": "error", "no-var": "error" } },
  {
    files: ["src/**"],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: {
      globals: globals["shared-node-browser"],
      parserOptions: { projectService: true },
    },
  },
  { files: ["test/**"], languageOptions: { globals: globals.node } },
);
