from walkinghead import open_node
from walkinghead.broker import connect, open_broker
from walkinghead.chord import open_ring
from walkinghead.group import open_group
from walkinghead.mesh import open_mesh_client, open_mesh_server
from walkinghead.scribe import open_scribe


async def test_each_component_says_what_it_is_and_shows_no_secret():
    async with (
        open_node(secret="hush") as node,
        open_group(node, "room", nick="ada") as group,
        open_ring(node) as ring,
        open_scribe(ring) as scribe,
        scribe.subscribe("news") as news,
        open_broker(node, data=None) as broker,
        connect(broker.url, secret="hush") as client,
        client.open_producer("jobs") as producer,
        client.open_consumer("jobs") as consumer,
        client.subscribe("a.*") as messages,
        open_mesh_server("127.0.0.1:0", data=None, secret="hush") as server,
        open_mesh_client(server.address, username="bo", user_secret="hush", register=True) as user,
    ):
        pass
    expected = {
        node: f"<Node at {node.address}>",
        group: "<Group 'room', as 'ada'>",
        ring: f"<Ring at {node.address}, with the id {hex(ring.id)}>",
        scribe: f"<Scribe at {node.address}>",
        news: "<Subscription to 'news'>",
        broker: f"<Broker at tcp://{node.address}>",
        client: f"<Client of the broker at {node.address}>",
        producer: "<Producer for 'jobs'>",
        consumer: "<Consumer of 'jobs'>",
        messages: "<Subscription to ['a.*']>",
        server: f"<MeshServer at {server.address}>",
        user: f"<MeshClient 'bo', of the server at {server.address}>",
    }
    assert list(map(repr, expected)) == list(expected.values())
