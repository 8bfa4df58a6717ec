"""Questions about the API host's transport and paths."""

from contextlib import closing
from ssl import SSLSocket

from clover import Request, Unsettled
from session import Session, needs_permission


def tls(session: Session) -> str:
    """Which TLS version is chosen, and is HTTP/2 offered?"""
    context = session.clover.new_context()
    context.set_alpn_protocols(["h2", "http/1.1"])
    with closing(session.clover.connect(context)) as connection:
        socket = connection.sock
        if not isinstance(socket, SSLSocket):
            raise Unsettled("the API's URL is not https://")
        has_http2 = socket.selected_alpn_protocol() == "h2"
        return f"{socket.version()}, {'with' if has_http2 else 'without'} HTTP/2"


def gzip(session: Session) -> str:
    """Does Clover offer gzip?"""
    # Servers often leave a small reply uncompressed, so this asks for a larger one.
    path = f"{session.shop}?expand=address,openingHours,properties"
    reply = session.clover.send(
        Request.read(path, session.access_token, {"Accept-Encoding": "gzip"})
    )
    if reply.status != 200:
        raise Unsettled(f"Clover answered {reply.status}")
    return (
        "Yes"
        if reply.headers.get("content-encoding") == "gzip"
        else "No, at least for a small reply"
    )


def deep_current(session: Session) -> str:
    """Does `current` work in deeper paths?"""
    by_id, by_current = (
        session.clover.send(Request.read(f"{shop}/employees?limit=1", session.access_token))
        for shop in [session.shop, "/v3/merchants/current"]
    )
    if not by_id.is_accepted():
        raise Unsettled(needs_permission("Employees"))
    return by_current.yes_or_no()
