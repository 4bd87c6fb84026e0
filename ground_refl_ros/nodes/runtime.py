"""A node's life: its parameters, its worker, its diagnostics, and an orderly end."""

import functools
import logging
import signal
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Protocol

import rclpy
import rclpy.task
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor, TimeoutException
from rclpy.publisher import PublisherEventCallbacks
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from std_srvs.srv import Trigger

from ground_refl_ros.errors import GroundReflError, log, one_line
from ground_refl_ros.kernels import announcing_compilation
from ground_refl_ros.nodes.arguments import fit_for_ros

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
PREFIX = "ground_refl/"
# A hidden topic, on which a node that has fallen behind says so at least every so many seconds, for `bag_player`.
BUSY, BUSY_PERIOD = "/_ground_refl_busy", 0.1
Status = tuple[bytes, str, Mapping[str, object]]  # level, message, values
_DRAIN_SECONDS, _BACKLOG_SECONDS = 0.4, 1.5


class Program(Protocol):
    """What `run` runs. It is handed a node, and is not one."""

    def close(self) -> None: ...


def run(name: str, make: Callable[[Any, threading.Event], Program]) -> None:
    """Spin until SIGINT or SIGTERM, take in what is still on its way, and let the program save."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    _start_ros()
    node, code = rclpy.create_node(name), 0
    log.addHandler(_ToRos(node))
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with announcing_compilation(log.info):
            program, executor = make(node, stop), SingleThreadedExecutor()
        executor.add_node(node)
        try:
            while not stop.is_set():
                executor.spin_once(timeout_sec=0.1)
            _drain(executor)
        finally:
            program.close()
    except (GroundReflError, OSError) as error:
        log.error("%s", one_line(error))
        code = 1
    finally:
        for number in (signal.SIGINT, signal.SIGTERM):  # A second one, while Python winds up, would be fatal.
            signal.signal(number, signal.SIG_IGN)
        node.destroy_node()
        rclpy.try_shutdown()
    sys.exit(code)


def _start_ros() -> None:
    with tempfile.TemporaryDirectory(prefix="ground-refl-") as scratch:
        try:
            rclpy.init(args=list(fit_for_ros(sys.argv, Path(scratch))), signal_handler_options=SignalHandlerOptions.NO)
        except (GroundReflError, RuntimeError) as error:
            sys.exit(f"error: {one_line(error)}")


def _drain(executor: Any) -> None:
    """Wait a moment for what is on its way, and then take all that has come, unless it never stops coming."""
    began = time.monotonic()
    while time.monotonic() - began < _DRAIN_SECONDS:
        executor.spin_once(timeout_sec=0.05)
    with suppress(TimeoutException):
        while time.monotonic() - began < _BACKLOG_SECONDS:
            executor.wait_for_ready_callbacks(timeout_sec=0)[0]()


class _ToRos(logging.Handler):
    def __init__(self, node: Any) -> None:
        super().__init__()
        self._logger = node.get_logger()

    def emit(self, record: logging.LogRecord) -> None:
        # rclpy ties a severity to each line that logs, so each has its own.
        if record.levelno >= logging.ERROR:
            self._logger.error(record.getMessage())
        elif record.levelno >= logging.WARNING:
            self._logger.warning(record.getMessage())
        else:
            self._logger.info(record.getMessage())


def publisher(node: Any, kind: Any, topic: str, qos: Any) -> Any:
    """Without rclpy's own warnings of a QoS that does not fit, which the subscriber gives too.

    The executor visits each such handler for every pose that comes.
    """
    return node.create_publisher(kind, topic, qos, event_callbacks=PublisherEventCallbacks(use_default_callbacks=False))


def every(node: Any, seconds: float, callback: Callable[[], None]) -> None:
    """On the steady clock, so that it also runs while a bag is paused or has not begun."""
    node.create_timer(seconds, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


@functools.cache
def warn_once(text: str) -> None:
    log.warning("%s", text)


class Worker:
    """One thread behind the callbacks. It runs `step` when woken, and now and then in any case."""

    def __init__(self, step: Callable[[], None], idle: float) -> None:
        self.fault = ""
        self._step, self._idle = step, idle
        self._wake, self._stopping = threading.Event(), False
        self._calls: SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = SimpleQueue()
        self._thread = threading.Thread(target=self._loop, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def call(self, function: Callable[[], Any]) -> Future[Any]:
        """Run something on the worker, after its next step."""
        future: Future[Any] = Future()
        self._calls.put((function, future))
        self.wake()
        return future

    def stop(self) -> None:
        """After one last step."""
        self._stopping = True
        self.wake()
        self._thread.join()

    def _loop(self) -> None:
        while True:
            self._wake.wait(self._idle)
            self._wake.clear()
            last, calls = self._stopping, []
            try:
                while True:
                    calls.append(self._calls.get_nowait())
            except Empty:
                self._guarded_step()
            for function, future in calls:
                try:
                    future.set_result(function())
                except Exception as error:
                    future.set_exception(error)
            if last:
                return

    def _guarded_step(self) -> None:
        try:
            self._step()
            self.fault = ""
        except (GroundReflError, OSError) as error:
            self.fault = one_line(error)
        except Exception as error:  # A bug is reported in full, but must not end a drive.
            if self.fault != f"internal error: {error!r}":
                log.error("%s", traceback.format_exc())
            self.fault = f"internal error: {error!r}"


def serve(
    node: Any, name: str, worker: Worker, action: Callable[..., "str | Future[str]"], kind: Any = Trigger
) -> None:
    """A service that runs `action` on the worker, with a SetBool's value. It answers with its words or its error's.

    Those may come later, as a future. The node's other callbacks go on meanwhile.
    """

    async def awaited(future: Future[Any]) -> Any:
        done = rclpy.task.Future(executor=node.executor)
        future.add_done_callback(done.set_result)
        await done
        return future.result()

    async def answer(request: Any, response: Any) -> Any:
        try:
            said = await awaited(worker.call(action if kind is Trigger else functools.partial(action, request.data)))
            response.success, response.message = True, await awaited(said) if isinstance(said, Future) else said
        except (GroundReflError, OSError) as error:
            response.success, response.message = False, one_line(error)
        return response

    node.create_service(kind, name, answer, callback_group=ReentrantCallbackGroup())


class Diagnostics:
    """Publishes each part's status once a second, and logs it when it changes."""

    def __init__(self, node: Any, parts: Mapping[str, Callable[[], Status]]) -> None:
        self._node, self._parts = node, parts
        self._publisher = publisher(node, DiagnosticArray, "/diagnostics", 10)
        self._said: dict[str, tuple[bytes, str, float]] = {}
        every(node, 1.0, self._publish)

    def _publish(self) -> None:
        message = DiagnosticArray()
        message.header.stamp = self._node.get_clock().now().to_msg()
        for part, report in self._parts.items():
            status = level, text, _ = report()
            before = self._said.get(part, (OK, "", 0.0))
            if text != before[1] and (level != before[0] or time.monotonic() - before[2] > 5):
                log.log({OK: logging.INFO, WARN: logging.WARNING}.get(level, logging.ERROR), "%s: %s", part, text)
                self._said[part] = level, text, time.monotonic()
            message.status.append(diagnostic(self._node, part, status))
        self._publisher.publish(message)


def diagnostic(node: Any, part: str, status: Status) -> Any:
    (level, text, values), name = status, f"{node.get_fully_qualified_name()[1:]}: {part}"
    pairs = [
        KeyValue(key=key, value=f"{one:.4g}" if isinstance(one, float) else str(one)) for key, one in values.items()
    ]
    return DiagnosticStatus(level=level, name=name, message=text, hardware_id="ground_refl", values=pairs)
