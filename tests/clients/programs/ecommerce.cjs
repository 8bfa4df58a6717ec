// Usage: ecommerce.cjs PORT TOKEN. Drives one instance of Clover's Node SDK, so that its calls
// share a connection. Each line in is a list of calls to make back to back, such as
// [["charges.retrieve", ID]]. Each line out lists their outcomes, as {value} or {error}.

const { createInterface } = require("node:readline");
const Clover = require("clover-ecomm-sdk");

const [port, token] = process.argv.slice(2);
const clover = new Clover(token, { environment: "sandbox" });
clover.setHost("localhost", port, "http");
clover._config.sandbox.token_url = "localhost";

async function outcome([name, ...parameters]) {
  const [resource, method] = name.split(".");
  try {
    return { value: await clover[resource][method](...parameters) };
  } catch ({ type, code, message }) {
    return { error: { type, code, message } };
  }
}

async function main() {
  for await (const line of createInterface({ input: process.stdin })) {
    const outcomes = [];
    for (const call of JSON.parse(line)) outcomes.push(await outcome(call));
    console.log(JSON.stringify(outcomes));
  }
}

main();
