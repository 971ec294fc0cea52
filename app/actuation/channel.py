"""One push's requests to its target: bounded in time, and retried."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import TypeVar

from app.actuation.desired import State
from app.actuation.targets import Target

T = TypeVar("T")
FIRST_PAUSE_S = 0.25
LONGEST_PAUSE_S = 5.0


class Failed(Exception):
    """A request did not succeed. The message quotes nothing that the target sent."""


class Transient(Failed):
    """It may succeed after `pause_s`. `may_land` if the target may have acted on it even so."""

    def __init__(self, message: str, pause_s: float = 0.0, *, may_land: bool = True) -> None:
        super().__init__(message)
        self.pause_s, self.may_land = pause_s, may_land


class Withdrawn(Exception):
    """The push ended before this request was answered. That says nothing against any cell."""


class TargetFault(Withdrawn):
    """The target refuses all such requests, as for wrong credentials."""


class Channel:
    """`withdrawn` is asked before every request. Radios need up to `wake_s` to wake.

    Attributes:
        fault: Why the target refuses, once it has. No more is sent then.
        out_of_time: Whether the deadline has cut the push short.
        unsettled: The cells for which a command that got no answer may still take effect.
    """

    def __init__(self, target: Target, withdrawn: Callable[[], bool], wake_s: float = 0) -> None:
        self._target, self._withdrawn, self._wake_s = target, withdrawn, wake_s
        self._deadline = time.monotonic() + target.deadline_s + wake_s
        self.fault: str | None = None
        self.out_of_time = False
        self.unsettled: set[str] = set()

    async def attempt(
        self,
        what: str,
        send: Callable[[float], Awaitable[T]],
        commands: Iterable[str] = (),
        *,
        once: bool = False,
    ) -> T:
        """What `send` gives, which is told its time limit and raises `TimeoutError` beyond it.

        Args:
            commands: The cells that the request switches.
            once: Try only once, and take a refusal as this request's own.

        Raises:
            Failed, Withdrawn
        """
        problem, pause_s = "", 0.0
        for _ in range(1 if once else self._target.attempts):
            if problem and time.monotonic() + pause_s >= self._deadline:
                break
            await self._pause(pause_s)
            pause_s = min(2 * pause_s or FIRST_PAUSE_S, LONGEST_PAUSE_S)
            limit_s = min(self._target.timeout_s, self._left_s())
            try:
                return await send(limit_s)
            except TimeoutError:
                self.unsettled.update(commands)
                if not problem and limit_s < min(
                    self._target.timeout_s, self._target.deadline_s / 2
                ):
                    self.out_of_time = True
                    raise Withdrawn from None
                problem = f"{what} timed out"
            except Transient as error:
                self.unsettled.update(commands if error.may_land else ())
                problem, pause_s = str(error), max(pause_s, error.pause_s)
            except TargetFault as error:
                self.fault = self.fault if once else str(error)
                raise
        raise Failed(problem)

    def _left_s(self) -> float:
        if (left_s := self._deadline - time.monotonic()) <= 0:
            self.out_of_time = True
            raise Withdrawn
        return left_s

    def _confirm_s(self, state: State) -> float:
        target = self._target
        return min(target.confirm_s, target.deadline_s / 2) + self._wake_s * (state == "on")

    def unconfirmed(self, state: State) -> str:
        return f"not confirmed {state} within {self._confirm_s(state):g} s"

    async def polls(self, state: State) -> AsyncIterator[None]:
        """Yield at once, then at growing intervals until the wait for confirmation is over."""
        end, pause_s = time.monotonic() + self._confirm_s(state), FIRST_PAUSE_S
        yield
        while (left_s := end - time.monotonic()) > 0:
            await self._pause(min(pause_s, left_s, self._left_s()))
            pause_s = min(2 * pause_s, LONGEST_PAUSE_S)
            yield

    async def _pause(self, seconds: float) -> None:
        """Wait in short steps, so that no wait keeps a newer order, such as wake-all, waiting."""
        end = time.monotonic() + seconds
        while not self.fault and not self.out_of_time and not self._withdrawn():
            if (left_s := end - time.monotonic()) <= 0:
                return
            await asyncio.sleep(min(left_s, FIRST_PAUSE_S))
        raise Withdrawn
