const js = require("@eslint/js");

const globals = { __dirname: "readonly", process: "readonly" };
const languageOptions = { sourceType: "commonjs", globals };

module.exports = [js.configs.recommended, { languageOptions }];
