"""An application for `run --`. It prints each signal that it gets, and ends at SIGVTALRM."""

import os
import signal
import sys

SIGNALS = signal.valid_signals()

signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
print("app started", os.getpid(), os.getppid(), flush=True)
while (received := signal.sigwait(SIGNALS)) != signal.SIGVTALRM:
    print("app got", signal.Signals(received).name, flush=True)
sys.exit(7)
