<?php
// The scenario of tests/suite/proxy/libraries.rs, with phpredis.

function connect(): Redis
{
    $client = new Redis();
    $client->connect('127.0.0.1', (int) $_SERVER['argv'][1], 90, null, 0, 90);
    return $client;
}

function expect(mixed $actual, mixed $expected): void
{
    if ($actual !== $expected) {
        throw new Exception(json_encode($actual) . ' is not ' . json_encode($expected));
    }
}

// subscribe() never returns, so another process listens. It then pushes what it heard.
if ($argv[2] === 'listen') {
    connect()->subscribe(['{b}news'], function ($client, $channel, $message) {
        connect()->rPush('{c}list', $message);
        exit(0);
    });
}

$client = connect();
$sha = $client->script('load', "return redis.call('INCRBY', KEYS[1], ARGV[1])");
while (fgets(STDIN) !== false) {
    $client->del('{a}n', '{b}n', '{c}list');
    $pipelined = $client->pipeline()->incr('{a}n')->incr('{b}n')->incr('{a}n')->mget(['{b}n', '{a}n'])->exec();
    expect($pipelined, [1, 1, 2, ['1', '2']]);

    do {
        $client->watch('{a}n');
        $value = (int) $client->get('{a}n');
        $outcome = $client->multi()->set('{a}n', $value * 2)->get('{a}n')->exec();
    } while (!$outcome && $client->getLastError() === null);
    expect($outcome, [true, '4']);

    $listener = proc_open([PHP_BINARY, __FILE__, $argv[1], 'listen'], [], $pipes);
    do {
        $client->publish('{b}news', 'hello');
        $popped = $client->rawCommand('BLPOP', '{a}none', '{c}list', '0.05');
    } while (!$popped && $client->getLastError() === null && time() < $_SERVER['REQUEST_TIME'] + 600);
    expect($popped, ['{c}list', 'hello']);
    expect(proc_close($listener), 0);
    $client->rPush('{c}list', 'job');
    expect($client->blPop(['{a}none', '{c}list'], 80), ['{c}list', 'job']);

    expect($client->evalSha($sha, ['{b}n', 5], 1), 6);
    [$cursor, $keys] = [null, []];
    while (($page = $client->scan($cursor, '*n')) !== false) {
        $keys = array_unique([...$keys, ...$page]);
    }
    sort($keys);
    expect($keys, ['{a}n', '{b}n']);
    echo "ok\n";
}
