"""A broker of durable queues, and its client."""

from ._broker import Broker, open_broker
from ._client import Client, connect
from ._consumer import Consumer, Delivery
from ._machines.broker import BrokerStatistics
from ._machines.config import BrokerSettings
from ._machines.messages import QueueListing
from ._producer import Producer, ProducerStatistics
from ._receipt import DeadLetterError, PurgedError, Receipt

__all__ = [
    "Broker",
    "BrokerSettings",
    "BrokerStatistics",
    "Client",
    "Consumer",
    "DeadLetterError",
    "Delivery",
    "Producer",
    "ProducerStatistics",
    "PurgedError",
    "QueueListing",
    "Receipt",
    "connect",
    "open_broker",
]
