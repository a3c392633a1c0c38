"""Signals that end a process in good order flush it, and a handler may use a client."""

import signal

import pytest

SENDER = """
    import signal, time
    from walkinghead import blocking
    # A shell's background job inherits an ignored SIGINT.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    broker = enter(blocking.open_broker(enter(blocking.open_node()), data=FOLDER))
    producer = enter(enter(blocking.connect(broker.url)).open_producer("q"))
    def stop(*_):
        producer.send("from the handler")
        sys.exit(7)
    signal.signal(signal.SIGTERM, stop)
    producer.send_many(range(100))
    try:
        print("sent")
        while True:
            time.sleep(0.01)
    except KeyboardInterrupt:
        sys.exit(130)
"""


@pytest.mark.parametrize(
    ("number", "status", "count"), [(signal.SIGINT, 130, 100), (signal.SIGTERM, 7, 101)]
)
def test_a_signal_that_raises_loses_nothing(start, stored, number, status, count):
    program = start(SENDER)
    program.read_line()
    program.send_signal(number)
    assert "at exit" not in program.finish(status)[1]
    assert stored() == count


def test_ctrl_c_cuts_the_flush_short_and_the_loss_is_logged(start):
    program = """
        import signal
        from walkinghead import blocking
        from walkinghead._portal import exits
        signal.signal(signal.SIGINT, signal.default_int_handler)
        exits._exit._seconds_left = 3600
        with blocking.open_node() as node, blocking.open_broker(node, data=None) as broker:
            client = enter(blocking.connect(broker.url))
        client.publish_many("t", range(7))
        def interrupt():
            while exits._exit._seconds_left:  # It is 0 during the flush.
                threading.Event().wait(0.01)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        threading.Thread(target=interrupt, daemon=True).start()
    """
    assert "7 messages may be lost" in start(program).finish()[1]
