"""Asks Clover's sandbox what its documentation leaves open, and prints the answers as a table.

Set CLOVER_ENVIRONMENT=sandbox, CLOVER_APP_ID, CLOVER_APP_SECRET, CLOVER_URLS_AUTHORIZE and
CLOVER_URLS_API. Use a test merchant whose tokens nothing else needs, because this revokes them.
Its last step asks you to uninstall the app.
"""

import argparse
import os
import sys
from collections.abc import Callable
from datetime import date

import flows
import limits
import tokens
import wire
from clover import Clover, Unsettled
from person import Person, say
from session import Session
from settings import Settings

# Each function's docstring is its question. An answer is made of our own words and of numbers, and
# never quotes Clover, so that no secret can reach the table.
QUESTIONS: list[Callable[[Session], str]] = [
    flows.local_site_url,
    tokens.expirations,
    tokens.jwt,
    tokens.employee,
    wire.tls,
    wire.gzip,
    wire.deep_current,
    tokens.form_body,
    tokens.old_access_token,
    tokens.spent_refresh_token,
    tokens.recovery_header,
    tokens.recovery,
    limits.at_once,
    limits.per_second,
    limits.retry_after,
    limits.window,
    limits.token_requests,
    flows.pkce,
    flows.secret_with_verifier,
    flows.sign_in,
    flows.sign_in_with_pkce,
    flows.legacy_fields,
    flows.crossed_code,
    flows.migration,
    flows.migrated_token,
    flows.denial,
    flows.launch,
    # These end the earlier grants, and then the installation, so they are last.
    flows.refresh_token_cap,
    flows.uninstall,
]


def main() -> None:
    parser = argparse.ArgumentParser("tests/live/run", description=__doc__)
    parser.add_argument(
        "--site-url",
        default="http://localhost:4381",
        help="the app's Site URL (default: %(default)s)",
    )
    site_url = parser.parse_args().site_url
    try:
        settings = Settings.read(os.environ)
        clover, person = Clover(settings), Person(site_url)
    except (ValueError, OSError) as error:
        parser.error(str(error))

    try:
        session = Session(settings, clover, person)
    except Unsettled as reason:
        sys.exit(
            f"The first consent failed: {reason}. Check the app's settings against docs/clover.md,"
            " and run this again."
        )
    except KeyboardInterrupt:
        sys.exit(130)

    answers = {}
    try:
        for question in QUESTIONS:
            say(f"Asking: {question.__doc__}")
            answers[question] = answer(question, session)
    except KeyboardInterrupt:
        say("\nStopped early.")
    subject = "a server on this machine, not Clover" if settings.is_local else "Clover's sandbox"
    print(f"\nAnswers of {subject}, on {date.today()}\n\n| Question | Answer |\n|---|---|")
    for question in QUESTIONS:
        print(f"| {question.__doc__} | {answers.get(question, 'Not asked')} |")
    sys.exit(0 if len(answers) == len(QUESTIONS) else 130)


def answer(question: Callable[[Session], str], session: Session) -> str:
    try:
        return question(session)
    except Unsettled as reason:
        return f"Not settled: {reason}"


if __name__ == "__main__":
    main()
