"""Scripted situations in simulated time, where a promise's seconds can be checked exactly."""

from collections import Counter

import pytest

from walkinghead import Limits
from walkinghead._core.limits import KIB
from walkinghead.mesh import MeshSettings
from walkinghead.mesh._machines.client import ClientConfig
from walkinghead.mesh._machines.messages import (
    Authenticate,
    Eliminate,
    EliminateFailed,
    EliminateSuccess,
    Invalid,
    Login,
    LoginFailed,
    LoginSuccess,
    Redirect,
    Register,
    RegisterFailed,
    RegisterSuccess,
)
from walkinghead.testing._host import Host
from walkinghead.testing._mesh_clients import PlainClient, SessionClient
from walkinghead.testing._mesh_cluster import SECRET, MeshCluster
from walkinghead.testing._world import World

ANONYMOUS = Login("anonymous", "")


class Mesh(MeshCluster):
    def __init__(self, seed, size, **settings):
        super().__init__(World(seed), MeshSettings(**{"redirect": False} | settings))
        self.all = self.grow_to(size)
        self.run = self.world.run

    def ask(self, server, *requests, within=5):
        client = PlainClient(self.streams, server, *requests)
        answers = lambda: [a for a in client.answers if type(a).__name__ != "Announce"]  # noqa: E731
        assert self.run(within, until=lambda: len(answers()) == len(requests))
        client.close()
        return answers()[-1]

    def plain(self, server):
        client = PlainClient(self.streams, server, ANONYMOUS)
        assert self.run(1, until=lambda: client.is_logged_in)
        return client

    def session(self, server, **config):
        config = ClientConfig(servers=[server.address], **config)
        client = SessionClient(Host(self.world, "client"), self.streams, config)
        assert self.run(1, until=lambda: client.is_logged_in)
        return client

    def split(self, side, other_side):
        self.network.cut([each.host for each in side], [each.host for each in other_side])

    def eliminate(self, at, gone, force=False):
        order = Eliminate(tuple(str(server.address) for server in gone), force)
        return self.ask(at, Authenticate(SECRET), order, within=10)


def post(client, numbers, size=0):
    for number in numbers:
        client.post({"n": number, "pad": "." * size})


def numbers(client):
    return [activity["n"] for activity in client.activities]


def voters(server):
    return set(server.machine.statistics().voters)


def ids(servers):
    return {server.machine.statistics().id for server in servers}


@pytest.fixture(params=range(3))
def chance(request):
    return request.param


def test_a_dead_link_is_relayed_round_within_5_s_and_redialled(chance):
    mesh = Mesh(chance, 3)
    a, b, _ = mesh.all
    sender, receiver = mesh.plain(a), mesh.plain(b)
    mesh.split([a], [b])
    post(sender, range(10))
    assert mesh.run(5, until=lambda: numbers(receiver) == list(range(10)))
    assert (a.machine.statistics().links, len(a.heard)) == (1, 3)
    mesh.network.heal()
    assert mesh.run(10, until=lambda: a.machine.statistics().links == 2)


def test_any_server_fills_gaps_for_an_origin_that_has_died(chance):
    mesh = Mesh(chance, 3)
    a, b, c = mesh.all
    sender, receiver = mesh.plain(a), mesh.plain(c)
    mesh.split([c], [a, b])
    post(sender, range(50))
    mesh.run(5)
    a.crash(silently=True)
    mesh.run(30)
    mesh.network.heal()
    assert mesh.run(15, until=lambda: numbers(receiver) == list(range(50)))


def test_the_log_is_not_bounded_in_time():
    mesh = Mesh(0, 2)
    a, b = mesh.all
    sender, receiver = mesh.plain(a), mesh.plain(b)
    mesh.split([a], [b])
    post(sender, range(5))
    mesh.run(3600)
    assert a.machine.statistics().eliminated == tuple(ids([b]))
    mesh.network.heal()
    assert mesh.run(15, until=lambda: numbers(receiver) == list(range(5)))
    assert a.machine.statistics().eliminated == ()


def test_loss_past_the_bound_is_counted_exactly(chance):
    mesh = Mesh(chance, 2, log_bytes=256 * KIB)
    a, b = mesh.all
    sender, receiver = mesh.plain(a), mesh.plain(b)
    mesh.split([a], [b])
    post(sender, range(200), size=4000)
    mesh.run(30)
    mesh.network.heal()
    mesh.run(15)
    assert b.lost > 100
    assert numbers(receiver) == list(range(b.lost, 200))


def test_a_side_with_no_majority_says_why_and_whether_to_try_a_login(chance):
    mesh = Mesh(chance, 3)
    leader, follower, _ = mesh.all
    mesh.split([follower], mesh.all[::2])
    uncertain = mesh.ask(follower, Register("ada", "1"))
    certain = mesh.ask(follower, Register("bo", "1"))
    assert "majority of the mesh's voters (it misses the server at s1:3780, " in uncertain.info
    assert "try a LOGIN" in uncertain.info
    assert certain == RegisterFailed(certain.info, uncertain=False)
    assert "nothing was registered" in certain.info
    assert isinstance(mesh.ask(leader, Register("bo", "2")), RegisterSuccess)
    assert isinstance(mesh.ask(follower, Login("bo", "2"), within=1.2), LoginFailed)


def test_an_eliminated_servers_vote_passes_on(chance):
    mesh = Mesh(chance, 4)
    dead = next(server for server in mesh.all if ids([server]) <= voters(server))
    dead.crash(silently=True)
    mesh.run(15)
    assert ids([dead]) <= voters(mesh.serving()[0])
    mesh.run(15)
    assert voters(mesh.serving()[0]) == ids(mesh.serving())


def test_a_joiner_that_is_due_a_vote_has_it_within_a_second(chance):
    mesh = Mesh(chance, 2)
    mesh.network.longest_delay = 0.005
    for server in mesh.all:
        server.host.longest_write = 0.02
    third = mesh.start(join=[mesh.all[1].address])
    third.host.longest_write = 0.02
    mesh.run(5, until=lambda: third.is_ready)
    mesh.run(1)
    assert voters(third) == ids(mesh.serving())


def test_servers_that_leave_in_order_leave_a_working_mesh(chance):
    mesh = Mesh(chance, 5)
    for server in mesh.all[:4]:
        server.leave()
        assert mesh.run(4, until=lambda server=server: not server.alive)
    mesh.run(1)
    assert isinstance(mesh.ask(mesh.all[4], Register("ada", "s")), RegisterSuccess)


def test_voters_grow_fewer_only_on_an_operators_word(chance):
    mesh = Mesh(chance, 3)
    a, b, c = mesh.all
    assert "is alive" in mesh.eliminate(a, [c]).info
    c.crash()
    mesh.run(60)
    assert voters(a) == ids(mesh.all)
    assert isinstance(mesh.eliminate(b, [c]), EliminateSuccess)
    mesh.run(3)
    assert len(voters(a)) == 1


def test_an_operator_recovers_from_a_majority_that_is_gone(chance):
    mesh = Mesh(chance, 5)
    gone, left = mesh.all[:3], mesh.all[3:]
    assert isinstance(mesh.ask(left[0], Register("ada", "s")), RegisterSuccess)
    for server in gone:
        server.crash(silently=True)
    mesh.run(30)
    assert isinstance(mesh.ask(left[0], Register("bo", "s")), RegisterFailed)
    assert isinstance(mesh.eliminate(left[0], gone), EliminateFailed)
    assert isinstance(mesh.eliminate(left[0], gone[:2], force=True), EliminateFailed)
    assert isinstance(mesh.eliminate(left[0], gone, force=True), EliminateSuccess)
    assert isinstance(mesh.ask(left[1], Register("bo", "s")), RegisterSuccess)
    assert isinstance(mesh.ask(left[1], Login("ada", "s")), LoginSuccess)


def test_a_majority_that_was_wrongly_given_up_yields_to_the_survivors(chance):
    mesh = Mesh(chance, 3)
    *majority, survivor = mesh.all
    mesh.split(majority, [survivor])
    mesh.run(10)
    assert isinstance(mesh.eliminate(survivor, majority, force=True), EliminateSuccess)
    assert isinstance(mesh.ask(survivor, Register("ada", "new")), RegisterSuccess)
    assert isinstance(mesh.ask(majority[0], Register("ada", "old")), RegisterSuccess)
    mesh.network.heal()
    mesh.run(15)
    for server in mesh.all:
        assert isinstance(mesh.ask(server, Login("ada", "new")), LoginSuccess)
        assert voters(server) == ids(mesh.all)


def test_a_server_joins_a_side_with_no_majority_and_gets_its_users(chance):
    mesh = Mesh(chance, 3)
    assert isinstance(mesh.ask(mesh.all[2], Register("ada", "s")), RegisterSuccess)
    for server in mesh.all[:2]:
        server.crash()
    mesh.run(5)
    joiner = mesh.start(join=[mesh.all[2].address])
    assert mesh.run(5, until=lambda: joiner.is_ready)
    assert isinstance(mesh.ask(joiner, Login("ada", "s")), LoginSuccess)


def test_a_burst_of_logins_spreads_evenly(chance):
    mesh = Mesh(chance, 3, redirect=True)
    clients = [PlainClient(mesh.streams, mesh.all[0], ANONYMOUS) for _ in range(60)]
    mesh.run(1)
    ends = Counter(
        last.address if isinstance(last := client.answers[-1], Redirect) else mesh.all[0].address
        for client in clients
    )
    assert len(ends) == 3
    assert max(ends.values()) - min(ends.values()) <= 2


SMALL_BUFFERS = Limits(buffer_messages=50, buffer_bytes=64 * KIB, stuck_bytes=8 * KIB)


def test_a_slow_client_slows_the_senders_and_loses_nothing(chance):
    mesh = Mesh(chance, 2, limits=SMALL_BUFFERS, log_bytes=1024 * KIB)
    sender, slow = mesh.plain(mesh.all[0]), mesh.plain(mesh.all[1])
    post(sender, range(3000), size=1000)
    while len(slow.activities) < 3000:
        slow.process.pause(0.5)
        mesh.run(0.6)
        assert len(sender.activities) - len(slow.activities) < 1000
        assert not slow.is_closed
    assert numbers(slow) == list(range(3000))


def test_stuck_clients_are_disconnected_together(chance):
    mesh = Mesh(chance, 1, limits=SMALL_BUFFERS)
    [server] = mesh.all
    sender, *stuck = (mesh.plain(server) for _ in range(11))
    for client in stuck:
        client.process.pause(60)
    post(sender, range(500), size=1000)
    assert mesh.run(5, until=lambda: len(sender.activities) == 500)
    assert server.machine.statistics().stuck_clients == 10


def test_our_client_resumes_with_nothing_lost_or_repeated(chance):
    mesh = Mesh(chance, 3)
    client, witness = mesh.session(mesh.all[0]), mesh.plain(mesh.all[2])
    for number in range(300):
        post(client, [number])
        mesh.run(0.002)
        if number == 150:
            mesh.all[0].crash(silently=True)
    mesh.run(20)
    assert numbers(client) == numbers(witness) == list(range(300))


@pytest.mark.parametrize("buffer_bytes", [4096 * KIB, 4 * KIB])
def test_our_client_outlives_its_only_server_and_shows_nobody_old_posts(chance, buffer_bytes):
    mesh = Mesh(chance, 1)
    client = mesh.session(mesh.all[0], limits=Limits(buffer_bytes=buffer_bytes))
    for number in range(30):
        post(client, [number], size=500)
        mesh.run(0.3)
    mesh.all[0].crash()
    client.pause(3)
    server = mesh.restart(mesh.all[0])
    mesh.run(1)
    newcomers = mesh.plain(server), mesh.session(server)
    mesh.run(5)
    post(client, [30])
    mesh.run(1)
    assert numbers(client) == list(range(31))
    assert [numbers(newcomer) for newcomer in newcomers] == [[30], [30]]


def test_our_client_gives_up_on_a_login_that_is_never_answered(chance):
    mesh = Mesh(chance, 1)
    [server] = mesh.all
    server.pause(5)
    config = ClientConfig(servers=[server.address])
    client = SessionClient(Host(mesh.world, "client"), mesh.streams, config)
    mesh.run(1)
    server.crash(silently=True)
    mesh.restart(server)
    assert mesh.run(10, until=lambda: client.is_logged_in)


def test_a_connection_that_never_logs_in_is_closed_after_120_s():
    mesh = Mesh(0, 1)
    idler, user = PlainClient(mesh.streams, mesh.all[0]), mesh.plain(mesh.all[0])
    assert not mesh.run(110, until=lambda: idler.is_closed)
    mesh.run(20)
    assert idler.answers == [Invalid("no login within the limit of 120 s", retry=True)]
    assert (idler.is_closed, user.is_closed) == (True, False)


def test_users_are_limited():
    mesh = Mesh(0, 2, max_users=1)
    assert isinstance(mesh.ask(mesh.all[1], Register("ada", "s")), RegisterSuccess)
    assert "limit of 1 users" in mesh.ask(mesh.all[1], Register("bo", "s")).info


def test_a_client_is_not_blamed_for_a_server_that_feeds_it_slowly():
    limits = Limits(buffer_messages=20, stuck_bytes=4096 * KIB)
    mesh = Mesh(0, 1, limits=limits)
    sender, receiver = mesh.plain(mesh.all[0]), mesh.plain(mesh.all[0])
    mesh.network.longest_delay = 1
    post(sender, range(2000), size=100)
    assert mesh.run(300, until=lambda: len(receiver.activities) == 2000)


def test_posts_sent_again_reach_a_server_that_the_first_had_forgotten(chance):
    mesh = Mesh(chance, 2)
    first, second = mesh.all
    client = mesh.session(first)
    mesh.run(2)
    second.leave()
    mesh.run(5)
    mesh.split([first], [second])
    second = mesh.restart(second)
    mesh.run(2)
    witness = mesh.plain(second)
    post(client, range(5))
    mesh.run(1)
    first.crash()
    mesh.run(10)
    assert numbers(witness) == list(range(5))
