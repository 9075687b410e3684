"""A fit's use of time: which optional steps a limit allows, and how long is left."""

from typing import Any

from dslsdp.engine.progress import duration
from dslsdp.engine.runner import log
from dslsdp.methods.fit import budget
from dslsdp.methods.fit.budget import Clock
from dslsdp.methods.fit.machine import Machine
from dslsdp.methods.fit.stage import Plan
from dslsdp.methods.fit.work import Step

# Within a stage, the state is saved once this many seconds have passed since it last was.
SAVE_EVERY = 60.0


class Pace:
    """A step that the stage has taken before is expected to take as long again."""

    def __init__(self, machine: Machine, clock: Clock) -> None:
        self.machine, self.clock, self.saved_at = machine, clock, budget.now()
        self._title, self._began = "", 0.0
        self._bar: Any = None
        self._planned = list[float]()  # for this stage and the later ones
        self._spent = self._expected = 0.0  # by the stages that have ended
        self._took = dict[tuple[Step, ...], float]()
        self._last: tuple[tuple[Step, ...], float] = (), 0.0

    @property
    def save_is_due(self) -> bool:
        return budget.now() >= self.saved_at + SAVE_EVERY

    def begin(self, plan: Plan, number: int, bar: Any) -> None:
        now = budget.now()
        if self._planned:
            self._spent += now - self._began
            self._expected += self._planned[0]
        self._title = f"{plan.stages[number].name} (stage {number + 1} of {len(plan.stages)})"
        self._planned, self._bar, self._began = plan.seconds(self.machine)[number:], bar, now
        self._took, self._last = {}, ((), now)
        self.clock.begin_stage(sum(self._planned[1:]))
        self.report("")

    def allows(self, *steps: Step) -> bool:
        """Whether the time limit, if there is one, leaves room for these optional steps."""
        (last, since), now = self._last, budget.now()
        self._took[last] = now - since
        allowed = self.clock.allows(self._took.get(steps, self.machine.seconds(*steps)))
        self._last = steps if allowed else (), now
        return allowed

    def report(self, found: str, *to_come: Step) -> None:
        """Tell the log and the progress bar what has been `found`, and the time left.

        The stage has at least the steps `to_come`, however long it has overrun its plan.
        """
        (own, *later), now = self._planned or [0.0], budget.now()
        # The stages so far show how this machine compares with the model, the more as they go on.
        prior = sum(self._planned) / 10
        slower = (self._spent + prior) / (self._expected + prior) if prior else 1.0
        left = max(slower * own - (now - self._began), slower * self.machine.seconds(*to_come))
        left += slower * sum(later)
        if self.clock.deadline is not None:  # but labelling goes on, however late it is
            left = min(left, max(self.clock.deadline - now, min(left, sum(self._planned[-1:]))))
        text = ", ".join(filter(None, [found, f"about {duration(left)} left"]))
        log.info("%s: %s", self._title, text)
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(0)
