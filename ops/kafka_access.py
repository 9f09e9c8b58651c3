"""What each role needs of Kafka, worked out from the topic catalogue.

`python -m ops.kafka_access ROLE PRINCIPAL` grants it, as the user that the settings name.
"""

import sys
from argparse import ArgumentParser
from collections.abc import Collection
from typing import Any, NamedTuple

from confluent_kafka import KafkaException
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)

from paystream.dead_letters.store import INDEXER
from paystream.errors import PaystreamError, SetupError
from paystream.kafka.admin import Admin
from paystream.kafka.clients import new_client
from paystream.kafka.config import client_config, group_name, topic_name
from paystream.settings import Settings, load_settings
from schemas.events import Inbound
from schemas.topics import (
    CART_FRAGMENTS,
    DEAD_LETTERS,
    FLUID_EXTERNAL_ID,
    JOIN_SOURCES,
    JOIN_TABLES,
    ORDER_LINKS,
    PAYMENT_EVENTS,
    READERS,
    REFUSED,
    SITE,
    TOPICS,
    Topic,
)


class Access(NamedTuple):
    reads: Collection[Topic[Any]] = ()
    writes: Collection[Topic[Any]] = ()
    creates: Collection[Topic[Any]] = ()
    joins: Collection[str] = ()
    sees_offsets: bool = False


_ALL = frozenset(TOPICS.values())
_FROM_INGRESS = {
    DEAD_LETTERS["ingress"],
    REFUSED,
    *(t for t in _ALL if issubclass(t.record, Inbound)),
}
_FROM_JOIN = {DEAD_LETTERS["streams"], CART_FRAGMENTS, *JOIN_TABLES}
_SINKS = [consumer for consumer in READERS if consumer != "streams"]

ACCESS = {
    "migrate": Access(reads=[PAYMENT_EVENTS], writes=[SITE], creates=_ALL),
    "ingress": Access(writes=_FROM_INGRESS),
    "streams": Access(
        reads={*JOIN_SOURCES, *JOIN_TABLES}, writes={*_FROM_JOIN, ORDER_LINKS}, joins=["streams"]
    ),
    "sinks": Access(
        # They run the console's replays, and hand the checkout's response to the join.
        reads={topic for topics in READERS.values() for topic in topics},
        writes=_ALL - _FROM_INGRESS - _FROM_JOIN | {CART_FRAGMENTS, FLUID_EXTERNAL_ID},
        joins=_SINKS,
        sees_offsets=True,
    ),
    "api": Access(reads=_ALL, writes=_ALL, sees_offsets=True),
}


def rules(settings: Settings, role: str, principal: str) -> list[AclBinding]:
    def allow(operation: AclOperation, kind: ResourceType, name: str) -> AclBinding:
        literal, allowed = ResourcePatternType.LITERAL, AclPermissionType.ALLOW
        return AclBinding(kind, name, literal, principal, "*", operation, allowed)

    access = ACCESS[role]
    on_topics = {
        AclOperation.DESCRIBE: _ALL,  # to a role's start-up check, a hidden topic is a missing one
        AclOperation.DESCRIBE_CONFIGS: _ALL,
        AclOperation.READ: {*access.reads, SITE},
        AclOperation.WRITE: access.writes,
        AclOperation.CREATE: access.creates,
    }
    on_groups = {
        AclOperation.READ: access.joins,
        # Nobody joins `reader`, but librdkafka looks up its coordinator.
        AclOperation.DESCRIBE: ["reader", *(READERS if access.sees_offsets else [INDEXER])],
    }
    return [
        allow(operation, ResourceType.TOPIC, topic_name(settings, topic))
        for operation, topics in on_topics.items()
        for topic in topics
    ] + [
        allow(operation, ResourceType.GROUP, group_name(settings, consumer))
        for operation, consumers in on_groups.items()
        for consumer in consumers
    ]


def grant(settings: Settings, role: str, principal: str) -> None:
    """Safe to repeat. It takes nothing away."""
    Admin(settings).metadata()  # names a wrong address or password
    client = new_client(AdminClient, client_config(settings))
    try:
        for creation in client.create_acls(rules(settings, role, principal)).values():
            creation.result()
    except KafkaException as error:
        raise SetupError(f"cannot grant access to {principal}: {error.args[0].name()}") from None


if __name__ == "__main__":
    parser = ArgumentParser(prog="python -m ops.kafka_access", description="Grant a role's ACLs.")
    parser.add_argument("role", choices=ACCESS)
    parser.add_argument("principal", help="such as User:paystream-sinks")
    arguments = parser.parse_args()
    try:
        grant(load_settings(), arguments.role, arguments.principal)
    except PaystreamError as problem:
        sys.exit(str(problem))
