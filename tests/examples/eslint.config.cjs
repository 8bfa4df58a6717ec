const js = require("@eslint/js");
const ts = require("typescript-eslint");

module.exports = [
  js.configs.recommended,
  ...ts.configs.recommendedTypeChecked,
  { languageOptions: { parserOptions: { projectService: true } } },
];
