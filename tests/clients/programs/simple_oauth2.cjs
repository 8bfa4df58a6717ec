// An app on a general OAuth 2 library, with one base URL for everything. It refreshes before it calls.
const http = require("node:http");
const { AuthorizationCode } = require("simple-oauth2");

const { API_URL, APP_ID } = process.env;
const client = new AuthorizationCode({
  client: { id: APP_ID, secret: "deleted" },
  auth: {
    tokenHost: API_URL,
    authorizePath: "/oauth/v2/authorize",
    tokenPath: "/oauth/v2/token",
    refreshPath: "/oauth/v2/refresh",
  },
});

const server = http.createServer(async (request, response) => {
  const url = new URL(request.url, `http://${request.headers.host}`);
  const [code, redirect_uri] = [url.searchParams.get("code"), `${url.origin}/callback`];
  if (!code) return response.writeHead(302, { location: client.authorizeURL({ redirect_uri }) }).end();
  const refreshed = await (await client.getToken({ code, redirect_uri })).refresh();
  if (refreshed.expired(60)) return response.end("failed: it has expired");
  const { access_token: token, merchant_id } = refreshed.token;
  const headers = { authorization: `Bearer ${token}` };
  const shop = await fetch(`${API_URL}/v3/merchants/${merchant_id}`, { headers });
  response.end(JSON.stringify({ token, shop: await shop.json() }));
});
server.listen(0, "localhost", () => console.log(`Open http://localhost:${server.address().port}`));
