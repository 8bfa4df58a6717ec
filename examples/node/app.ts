import { createHash, randomUUID, timingSafeEqual } from "node:crypto";
import cookieSession from "cookie-session";
import express, { type NextFunction, type Request, type Response } from "express";
import { call, CallError, manage, setting, USABLE } from "./sidecar.ts";

const PUBLIC_URL = new URL(setting("PUBLIC_URL")).origin;
const WEBHOOK_AUTH = setting("WEBHOOK_AUTH");

type Consent = { url: string; attempt: string };
type Identity = { merchant_id: string; employee_id: string | null };
type Session = { user?: string; employee?: Identity; consent?: { attempt: string; user?: string } };

// All that the app stores: which user connected which merchant. Yours is a table in your database.
const owners = new Map<string, string>();

const app = express();
app.set("view engine", "ejs");
app.set("trust proxy", Number(process.env.PROXY_HOPS ?? 0));
app.use(express.urlencoded());
app.use(
  cookieSession({
    secret: setting("SESSION_SECRET"),
    sameSite: "lax", // Clover's redirect brings the cookie, and another site's form does not.
    secure: PUBLIC_URL.startsWith("https:"),
  }),
);

const session = (req: Request) => req.session as Session;

function field(req: Request, name: string) {
  const value = (req.body as Record<string, unknown> | undefined)?.[name];
  return typeof value === "string" ? value : "";
}

function say(res: Response, status: number, title: string, text: string, back = "/") {
  res.status(status).render("message", { title, text, back });
}

// --- Log in. A STAND-IN for your own: it believes any name.

app.post("/login", (req, res) => {
  req.session = { user: field(req, "user") };
  res.redirect(303, "/");
});

app.post("/logout", (req, res) => {
  req.session = null;
  res.redirect(303, "/");
});

// --- Connect and sign in

/** A user connects a shop. With no user, an employee signs in, and the shop's token is untouched. */
async function askClover(req: Request, res: Response, merchant_id?: string, user?: string) {
  const body = { redirect_uri: `${PUBLIC_URL}/callback`, merchant_id, sign_in: !user };
  const { url, attempt } = await call<Consent>("POST", "/_sidecar/v1/consents", body);
  session(req).consent = { attempt, user };
  res.redirect(303, url);
}

app.post("/connect", async (req, res) => {
  if (!session(req).user) return say(res, 403, "Log in first", "Only a user can connect a shop.");
  await askClover(req, res, field(req, "merchant_id") || undefined, session(req).user);
});

// A launch from Clover. Anyone can type this address, so it proves nothing until Clover confirms it.
app.get("/", async (req, res, next) => {
  if (typeof req.query.merchant_id !== "string") return next();
  await askClover(req, res, req.query.merchant_id);
});

// The attempt stays in the session, so that going back and approving again works.
app.get("/callback", async (req, res) => {
  const { attempt, user } = session(req).consent ?? {};
  const query = new URL(req.url, PUBLIC_URL).search;
  const who = await call<Identity>("POST", "/_sidecar/v1/consents/finish", { attempt, query });
  if (user) owners.set(who.merchant_id, user);
  else session(req).employee = who;
  res.redirect(303, `/shops/${who.merchant_id}`);
});

// --- Shops

app.get("/", (req, res) => {
  const { user, employee } = session(req);
  const shops = new Set([...owners.keys()].filter((id) => owners.get(id) === user));
  if (employee) shops.add(employee.merchant_id);
  res.render("home", { user, shops });
});

function roleAt(req: Request, id: string) {
  const { user, employee } = session(req);
  if (user && owners.get(id) === user) return "owner";
  if (employee?.merchant_id === id) return "employee";
}

// The sidecar serves any merchant that the app names, so every route with an :id passes this check.
app.param("id", (req, res, next, id: string) => {
  if (roleAt(req, id)) next();
  else say(res, 404, "No such shop", "You have no shop with this id.");
});

app.get("/shops/:id", async (req, res) => {
  const { id } = req.params;
  // Without Clover the page has no name to show, and still works.
  const shop = await call<{ name: string }>("GET", `/v3/merchants/${id}`).catch(() => undefined);
  const state = (await manage("GET", id))?.state ?? "not_connected";
  res.render("shop", {
    id,
    name: shop?.name ?? id,
    state,
    usable: USABLE.includes(state),
    role: roleAt(req, id),
    employeeId: session(req).employee?.employee_id,
    key: randomUUID(), // Made with the form, so a second submit of that form has the same one.
  });
});

app.post("/shops/:id/disconnect", async (req, res) => {
  const { id } = req.params;
  if (roleAt(req, id) !== "owner") return say(res, 403, "Not allowed", "Ask the shop's owner.");
  await manage("DELETE", id);
  owners.delete(id);
  res.redirect(303, "/");
});

// --- Checkout

/** A STAND-IN for Clover's iframe, which makes this token in the browser. Never take real cards. */
async function testCardToken(id: string, declined: boolean) {
  const number = declined ? "4000000000000002" : "4242424242424242";
  const card = { number, exp_month: "12", exp_year: "2040", cvv: "123" };
  const headers = { "X-Clover-Merchant-Id": id };
  return (await call<{ id: string }>("POST", "/v1/tokens", { card }, headers)).id;
}

app.post("/shops/:id/checkout", async (req, res) => {
  const { id } = req.params;
  const key = field(req, "key");
  if (!/^[0-9a-f-]{36}$/.test(key)) return say(res, 400, "Not paid", "The form is incomplete.");
  const source = await testCardToken(id, field(req, "card") === "declined");
  const order = { amount: 300, currency: "usd", description: "Espresso", source };
  const headers = { "X-Clover-Merchant-Id": id, "Idempotency-Key": key, "X-Forwarded-For": req.ip };
  try {
    const charge = await call<{ id: string }>("POST", "/v1/charges", order, headers);
    say(res, 200, "Paid", `The charge is ${charge.id}.`, `/shops/${id}`);
  } catch (error) {
    if (!(error instanceof CallError && error.status === 402)) throw error;
    say(res, 402, "Declined", error.message, `/shops/${id}`);
  }
});

// --- Clover's webhook

type Webhook = {
  verificationCode?: string;
  merchants?: Record<string, { objectId: string; type: string }[]>;
};

const digest = (text = "") => createHash("sha256").update(text).digest();

app.post("/webhook", express.json(), async (req, res) => {
  const { verificationCode, merchants = {} } = (req.body ?? {}) as Webhook;
  if (verificationCode) {
    // Clover's first post, which has no X-Clover-Auth. Paste the code into its dashboard.
    console.log("Clover's verification code:", JSON.stringify(verificationCode));
    return res.sendStatus(200);
  }
  if (!timingSafeEqual(digest(req.get("X-Clover-Auth")), digest(WEBHOOK_AUTH))) {
    return res.sendStatus(401);
  }
  for (const [id, events] of Object.entries(merchants)) {
    const uninstalled = events.some((e) => e.objectId.startsWith("A:") && e.type === "DELETE");
    // The news may be older than a reinstall, so delete nothing. The sidecar asks Clover.
    if (uninstalled && /^[A-Za-z0-9]{13}$/.test(id)) {
      await manage("POST", `${id}/check`).catch(console.error);
    }
  }
  res.sendStatus(200);
});

// --- Failures

app.use((error: unknown, req: Request, res: Response, next: NextFunction) => {
  if (!(error instanceof CallError)) return next(error);
  if (error.code === "consent_failed") return say(res, 400, "That did not work", error.message);
  if (error.code === "bad_request") return say(res, 400, "That did not work", "The link is wrong.");
  console.error(`${req.method} ${req.path}: ${error.message}`);
  // A reload is safe: a consent can be finished again, and a charge keeps its idempotency key.
  say(res, 502, "Something went wrong", "The call to Clover failed. Reload to try again.");
});

app.listen(Number(setting("PORT")), process.env.HOST ?? "127.0.0.1", (error) => {
  if (error) throw error;
  console.log(`Serving ${PUBLIC_URL}`);
});
