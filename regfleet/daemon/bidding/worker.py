"""The solver process: requests in, offers out, until the daemon's end of the pipe closes."""

import contextlib
import os
import pickle
import sys
import traceback

from regfleet.controllers.bidding.solve import solve
from regfleet.daemon.bidding.solver import HEADER


def main() -> None:
    if hasattr(os, "nice"):
        os.nice(10)  # a bid has minutes to spare, and a tick has none
    questions, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a solver prints must not land among the answers
    with contextlib.suppress(BrokenPipeError), answers:
        while header := questions.read(HEADER.size):
            request = pickle.loads(questions.read(*HEADER.unpack(header)))
            try:
                answer = pickle.dumps(solve(request))
            except Exception as error:
                traceback.print_exc()
                answer = pickle.dumps(repr(error))
            answers.write(HEADER.pack(len(answer)) + answer)
            answers.flush()


if __name__ == "__main__":
    main()
