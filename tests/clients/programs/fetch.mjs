// Usage: fetch.mjs URL [JSON to post]. Prints the reply's body, and then its status on a line.

const [url, body] = process.argv.slice(2);
const post = { method: "POST", headers: { "content-type": "application/json" }, body };
const reply = await fetch(url, body ? post : {});
console.log(`${await reply.text()}\n${reply.status}`);
