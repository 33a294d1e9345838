"""The closed loop. Reports pass one way and decisions the other; nothing else does."""

import time

from epiplan import progress
from epiplan.feedback.record import DecisionRecorder
from epiplan.feedback.steering import Steering
from epiplan.feedback.world import World


def run_loop(world: World, steering: Steering) -> DecisionRecorder:
    record, moments, told = DecisionRecorder(steering), steering.feedback.moments.tolist(), 0.0
    for count, t in enumerate(moments, 1):
        if time.monotonic() > told + 0.2:
            progress.report(f"decision {count:,} of {len(moments):,}")
            told = time.monotonic()
        step = steering.step(t, world.step(t))
        world.enact(step.choice.values)
        record.add(step)
    return record
