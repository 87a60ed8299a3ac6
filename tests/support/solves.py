"""Solves that go wrong, for a solver's process to import."""

import os
import time


def hang(request):
    time.sleep(600)


def die(request):
    os._exit(1)


def fail(request):
    raise ValueError("no such cone")
