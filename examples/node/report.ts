// A job: counts and adds up yesterday's orders (in UTC) for every connected shop.

import { call, type Merchant, USABLE } from "./sidecar.ts";

const PAGE = 100;
const BACKGROUND = { Priority: "u=7" }; // The sidecar sends the app's other calls first.

const end = new Date().setUTCHours(0, 0, 0, 0);
const start = end - 24 * 60 * 60 * 1000;

type Merchants = { merchants: Merchant[]; next: string | null };
type Orders = { elements: { total?: number }[] };

async function* connectedShops() {
  const query = new URLSearchParams({ limit: `${PAGE}` });
  while (true) {
    const { merchants, next } = await call<Merchants>("GET", `/_sidecar/v1/merchants?${query}`);
    yield* merchants.filter(({ state }) => USABLE.includes(state));
    if (!next) return;
    query.set("after", next);
  }
}

async function* yesterdaysOrders(id: string) {
  for (let offset = 0; ; offset += PAGE) {
    const query = new URLSearchParams([
      ["filter", `createdTime>=${start}`],
      ["filter", `createdTime<${end}`],
      ["orderBy", "createdTime ASC"], // An edit cannot move an order to another page.
      ["limit", `${PAGE}`],
      ["offset", `${offset}`],
    ]);
    const path = `/v3/merchants/${id}/orders?${query}`;
    const { elements } = await call<Orders>("GET", path, undefined, BACKGROUND);
    yield* elements;
    if (elements.length < PAGE) return;
  }
}

for await (const { id } of connectedShops()) {
  try {
    let count = 0;
    let cents = 0;
    for await (const order of yesterdaysOrders(id)) {
      count += 1;
      cents += order.total ?? 0;
    }
    console.log(`${id}: ${count} orders, total ${(cents / 100).toFixed(2)}`);
  } catch (error) {
    console.error(`${id} failed: ${String(error)}`);
    process.exitCode = 1;
  }
}
