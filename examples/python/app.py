import hmac
import os
import re
from uuid import uuid4

import waitress
from flask import Flask, redirect, render_template, request, session
from flask.typing import ResponseReturnValue as Reply
from werkzeug.middleware.proxy_fix import ProxyFix

from sidecar import USABLE, CallError, call, manage

PUBLIC_URL = os.environ["PUBLIC_URL"].rstrip("/")
WEBHOOK_AUTH = os.environ["WEBHOOK_AUTH"]

# All that the app stores: which user connected which merchant. Yours is a table in your database.
owners: dict[str, str] = {}

app = Flask(__name__)
app.config.update(
    SECRET_KEY=os.environ["SESSION_SECRET"],
    SESSION_COOKIE_SAMESITE="Lax",  # Clover's redirect brings it, and another site's form does not.
    SESSION_COOKIE_SECURE=PUBLIC_URL.startswith("https:"),
)


def say(status: int, title: str, text: str, back: str = "/") -> Reply:
    return render_template("message.html", title=title, text=text, back=back), status


# --- Log in. A STAND-IN for your own: it believes any name.


@app.post("/login")
def login() -> Reply:
    session.clear()
    session["user"] = request.form["user"]
    return redirect("/", 303)


@app.post("/logout")
def logout() -> Reply:
    session.clear()
    return redirect("/", 303)


# --- Connect and sign in


def ask_clover(merchant_id: str | None, user: str | None = None) -> Reply:
    # A user connects a shop. With no user, an employee signs in, and the shop's token is untouched.
    body = dict(redirect_uri=f"{PUBLIC_URL}/callback", merchant_id=merchant_id, sign_in=not user)
    consent = call("POST", "/_sidecar/v1/consents", body)
    session["consent"] = (consent["attempt"], user)
    return redirect(consent["url"], 303)


@app.post("/connect")
def connect() -> Reply:
    if not session.get("user"):
        return say(403, "Log in first", "Only a user can connect a shop.")
    return ask_clover(request.form.get("merchant_id"), session["user"])


@app.get("/")
def launch() -> Reply:
    # Anyone can type the address of a launch, so it proves nothing until Clover confirms it.
    return ask_clover(request.args["merchant_id"]) if "merchant_id" in request.args else home()


@app.get("/callback")
def callback() -> Reply:
    # The attempt stays in the session, so that going back and approving again works.
    attempt, user = session.get("consent", (None, None))
    body = dict(attempt=attempt, query=request.query_string.decode())
    who = call("POST", "/_sidecar/v1/consents/finish", body)
    if user:
        owners[who["merchant_id"]] = user
    else:
        session["employee"] = who
    return redirect(f"/shops/{who['merchant_id']}", 303)


# --- Shops


def home() -> Reply:
    shops = {shop_id for shop_id, user in list(owners.items()) if user == session.get("user")}
    if "employee" in session:
        shops.add(session["employee"]["merchant_id"])
    return render_template("home.html", title="Your shops", shops=sorted(shops))


def role_at(shop_id: str) -> str | None:
    if "user" in session and owners.get(shop_id) == session["user"]:
        return "owner"
    if "employee" in session and session["employee"]["merchant_id"] == shop_id:
        return "employee"
    return None


@app.before_request
def check_shop() -> Reply | None:
    """The sidecar serves any merchant that the app names, so every <shop_id> passes this check."""
    shop_id = (request.view_args or {}).get("shop_id")
    if shop_id and not role_at(shop_id):
        return say(404, "No such shop", "You have no shop with this id.")
    return None


@app.get("/shops/<shop_id>")
def shop(shop_id: str) -> Reply:
    try:
        name = call("GET", f"/v3/merchants/{shop_id}")["name"]
    except CallError:  # Without Clover the page has no name to show, and still works.
        name = shop_id
    state = manage("GET", shop_id)["state"]
    return render_template(
        "shop.html",
        id=shop_id,
        title=name,
        state=state,
        usable=state in USABLE,
        role=role_at(shop_id),
        key=uuid4(),  # Made with the form, so a second submit of that form has the same one.
    )


@app.post("/shops/<shop_id>/disconnect")
def disconnect(shop_id: str) -> Reply:
    if role_at(shop_id) != "owner":
        return say(403, "Not allowed", "Ask the shop's owner.")
    manage("DELETE", shop_id)
    owners.pop(shop_id, None)
    return redirect("/", 303)


# --- Checkout


def make_test_token(shop_id: str, declined: bool) -> str:
    """A STAND-IN for Clover's iframe, which makes this in the browser. Never take real cards."""
    number = "4000000000000002" if declined else "4242424242424242"
    card = {"number": number, "exp_month": "12", "exp_year": "2040", "cvv": "123"}
    return str(call("POST", "/v1/tokens", {"card": card}, {"X-Clover-Merchant-Id": shop_id})["id"])


@app.post("/shops/<shop_id>/checkout")
def checkout(shop_id: str) -> Reply:
    key = request.form.get("key", "")
    if not re.fullmatch(r"[0-9a-f-]{36}", key):
        return say(400, "Not paid", "The form is incomplete.")
    source = make_test_token(shop_id, declined=request.form.get("card") == "declined")
    order = {"amount": 300, "currency": "usd", "description": "Espresso", "source": source}
    headers = {
        "X-Clover-Merchant-Id": shop_id,
        "Idempotency-Key": key,
        "X-Forwarded-For": str(request.remote_addr),
    }
    try:
        charge = call("POST", "/v1/charges", order, headers)
    except CallError as error:
        if error.status != 402:
            raise
        return say(402, "Declined", str(error), f"/shops/{shop_id}")
    return say(200, "Paid", f"The charge is {charge['id']}.", f"/shops/{shop_id}")


# --- Clover's webhook


@app.post("/webhook")
def webhook() -> Reply:
    body = request.get_json()
    if "verificationCode" in body:
        # Clover's first post, which has no X-Clover-Auth. Paste the code into its dashboard.
        app.logger.warning("Clover's verification code: %r", body["verificationCode"])
        return "OK"
    auth = request.headers.get("X-Clover-Auth", "")
    if not auth or not hmac.compare_digest(auth.encode(), WEBHOOK_AUTH.encode()):
        return "Unauthorized", 401
    for shop_id, events in body.get("merchants", {}).items():
        uninstalled = any(e["objectId"].startswith("A:") and e["type"] == "DELETE" for e in events)
        # The news may be older than a reinstall, so delete nothing. The sidecar asks Clover.
        if uninstalled and re.fullmatch(r"[A-Za-z0-9]{13}", shop_id):
            try:
                manage("POST", f"{shop_id}/check")
            except CallError as error:
                app.logger.error("%s was not checked: %s", shop_id, error)
    return "OK"


# --- Failures


@app.errorhandler(CallError)
def failed(error: CallError) -> Reply:
    if error.code == "consent_failed":
        return say(400, "That did not work", str(error))
    if error.code == "bad_request":
        return say(400, "That did not work", "The link is wrong.")
    app.logger.error("%s %s: %s", request.method, request.path, error)
    # A reload is safe: a consent can be finished again, and a charge keeps its idempotency key.
    return say(502, "Something went wrong", "The call to Clover failed. Reload to try again.")


if __name__ == "__main__":
    waitress.serve(
        ProxyFix(app, x_for=int(os.environ.get("PROXY_HOPS", 0)), x_proto=0),
        host=os.environ.get("HOST", "127.0.0.1"),
        port=int(os.environ["PORT"]),
        clear_untrusted_proxy_headers=False,  # ProxyFix decides which to believe.
    )
