"""Subscriptions that hand over all that has come, with the times of sending.

rclpy's executor takes one message from each subscription in a turn. On a busy computer there are few turns, so
poses at 200 Hz would fall seconds behind clouds at 10 Hz.
"""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from rclpy.subscription import Subscription

from ground_refl_ros.sensing.lateness import Transit


class Received(NamedTuple):
    message: Any  # bytes, on a raw subscription
    info: Mapping[str, Any]  # the middleware's

    def sent(self, transit: Transit) -> float:
        """When it left its publisher, on this process's steady clock."""
        sent, received = ((self.info.get(name) or 0) / 1e9 for name in ("source_timestamp", "received_timestamp"))
        return time.monotonic() - transit.age(sent, received, time.time())


def waiting(subscription: Any) -> list[Received]:
    """Takes what it holds."""
    batch: list[Received] = []
    with subscription.handle:
        while len(batch) < subscription.qos_profile.depth and (
            taken := subscription.handle.take_message(subscription.msg_type, subscription.raw)
        ):
            batch.append(Received(*taken))
    return batch


def subscribe(
    node: Any, kind: Any, topic: str, qos: Any, receiver: Callable[[list[Received]], None], *, raw: bool
) -> Any:
    def with_info(message: Any, info: Mapping[str, Any]) -> None:
        batch = [Received(message, info), *waiting(subscription)]
        if not info and len(batch) > 1:
            batch[0] = Received(message, batch[1].info)
        receiver(batch)

    def alone(message: Any) -> None:  # Humble gives a callback no info.
        with_info(message, {})

    callback = with_info if hasattr(Subscription, "CallbackType") else alone
    subscription = node.create_subscription(kind, topic, callback, qos, raw=raw)
    return subscription
