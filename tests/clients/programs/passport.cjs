// An app on passport-clover, which uses Clover's legacy endpoints. Its first page is Clover's.
const http = require("node:http");
const passport = require("passport");
const { Strategy } = require("passport-clover");

const { API_URL, AUTHORIZE_URL, APP_ID } = process.env;

const server = http.createServer((request, response) => {
  request.query = Object.fromEntries(new URL(request.url, "http://localhost").searchParams);
  const finish = async (error, user) => {
    if (!user) return response.end(`failed: ${error}`);
    const headers = { authorization: `Bearer ${user.token}` };
    const shop = await fetch(`${API_URL}/v3/merchants/${request.query.merchant_id}`, { headers });
    response.end(JSON.stringify({ token: user.token, shop: await shop.json() }));
  };
  passport.authenticate("Clover", { session: false }, finish)(request, response, finish);
});

server.listen(0, "localhost", () => {
  const home = `http://localhost:${server.address().port}`;
  const options = {
    clientID: APP_ID,
    clientSecret: "deleted",
    callbackURL: `${home}/callback`,
    authorizationURL: `${AUTHORIZE_URL}/oauth/authorize`,
    tokenURL: `${API_URL}/oauth/token`,
  };
  passport.use(new Strategy(options, (token, _refresh, _profile, done) => done(null, { token })));
  console.log(`Open ${home}`);
});
