"""The scenario of tests/suite/proxy/libraries.rs, with redis-py."""

import sys
import threading

import redis

client = redis.Redis(
    port=int(sys.argv[1]), protocol=int(sys.argv[2]), decode_responses=True, socket_timeout=90
)
add = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")


def double(pipe):
    value = int(pipe.get("{a}n"))
    pipe.multi()
    pipe.set("{a}n", value * 2).get("{a}n")


for _ in sys.stdin:
    client.delete("{a}n", "{b}n", "{c}list")
    pipe = client.pipeline(transaction=False)
    assert pipe.incr("{a}n").incr("{b}n").incr("{a}n").mget("{b}n", "{a}n").execute() == [1, 1, 2, ["1", "2"]]
    assert client.transaction(double, "{a}n") == [True, "4"]

    with client.pubsub() as subscription:
        subscription.subscribe("{b}news")
        assert subscription.get_message(timeout=80)["type"] == "subscribe"
        client.publish("{b}news", "hello")
        assert subscription.get_message(timeout=80)["data"] == "hello"

    threading.Thread(target=client.rpush, args=("{c}list", "job")).start()
    assert list(client.blpop(["{a}none", "{c}list"], 80)) == ["{c}list", "job"]

    assert add(keys=["{b}n"], args=[5]) == 6
    assert set(client.scan_iter(match="*n")) == {"{a}n", "{b}n"}
    print("ok", flush=True)
