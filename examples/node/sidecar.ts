// The whole client. The sidecar adds the tokens, refreshes them and keeps to Clover's rate limits.

export function setting(name: string): string {
  const value = process.env[name];
  if (!value) throw new Error(`Set the variable ${name}.`);
  return value;
}

const SIDECAR_URL = setting("CLOVER_SIDECAR_URL");

/** The states in which a merchant's calls can succeed. */
export const USABLE = ["connected", "refresh_failing", "legacy", "static"];

export type Merchant = { id: string; state: string };
type Failure = { message?: string; error?: { code?: string; message?: string } };

/** A refusal, by Clover or by the sidecar. */
export class CallError extends Error {
  status: number;
  code?: string;

  constructor(status: number, { message, error }: Failure) {
    super(error?.message ?? message ?? `Status ${status}`);
    this.status = status;
    this.code = error?.code;
  }
}

export async function call<T>(method: string, path: string, body?: object, headers = {}) {
  const reply = await fetch(SIDECAR_URL + path, {
    method,
    headers: { "Content-Type": "application/json", ...headers },
    body: JSON.stringify(body),
  });
  const text = await reply.text();
  if (reply.ok) return JSON.parse(text || "{}") as T;
  const isJson = text.startsWith("{"); // Clover's gateways answer in HTML.
  throw new CallError(reply.status, isJson ? (JSON.parse(text) as Failure) : {});
}

/** Reads, checks or disconnects a merchant. One that the sidecar does not know is no error. */
export async function manage(method: string, path: string) {
  try {
    return await call<Merchant>(method, `/_sidecar/v1/merchants/${path}`);
  } catch (error) {
    if (error instanceof CallError && error.code === "not_connected") return undefined;
    throw error;
  }
}
