"""Tasks for the web app's workers, in a module that they can import."""

import os
import time

from epiplan import progress


def own_id(tell):
    return os.getpid()


def report_forever(tell):
    tell(pid=os.getpid())
    while True:
        progress.report("still here")
        time.sleep(0.05)


def sleep_forever(tell):
    tell(pid=os.getpid())
    time.sleep(3600)


def crash(tell):
    os._exit(1)
