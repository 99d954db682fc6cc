// `npm run lint` runs from the repository's root, so that it covers the pages' script too.

import js from "@eslint/js";
import globals from "globals";

export default [
  js.configs.recommended,
  { files: ["tests/**/*.js"], languageOptions: { globals: globals.nodeBuiltin } },
  { files: ["src/**/*.js"], languageOptions: { globals: globals.browser } },
];
