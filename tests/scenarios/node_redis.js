// The scenario of tests/suite/proxy/libraries.rs, with node-redis.
const { deepStrictEqual: equal } = require('assert');
const { createInterface } = require('readline');
const { createClient, defineScript, WatchError } = require('redis');

const add = defineScript({
  NUMBER_OF_KEYS: 1,
  SCRIPT: "return redis.call('INCRBY', KEYS[1], ARGV[1])",
  transformArguments: (key, amount) => [key, String(amount)],
});

async function double(client) {
  for (;;) {
    await client.watch('{a}n');
    const value = await client.get('{a}n');
    try {
      return await client.multi().set('{a}n', value * 2).get('{a}n').exec();
    } catch (error) {
      if (!(error instanceof WatchError)) throw error;
    }
  }
}

async function round(client, other) {
  await client.del(['{a}n', '{b}n', '{c}list']);
  const pipelined = [client.incr('{a}n'), client.incr('{b}n'), client.incr('{a}n'), client.mGet(['{b}n', '{a}n'])];
  equal(await Promise.all(pipelined), [1, 1, 2, ['1', '2']]);
  equal(await double(client), ['OK', '4']);

  let deliver;
  const message = new Promise((resolve) => { deliver = resolve; });
  await other.subscribe('{b}news', deliver);
  await client.publish('{b}news', 'hello');
  equal(await message, 'hello');
  await other.unsubscribe();

  const [popped] = await Promise.all([client.blPop(['{a}none', '{c}list'], 80), other.rPush('{c}list', 'job')]);
  equal(popped, { key: '{c}list', element: 'job' });

  equal(await client.add('{b}n', 5), 6);
  const keys = new Set();
  for await (const key of client.scanIterator({ MATCH: '*n' })) keys.add(key);
  equal(keys, new Set(['{a}n', '{b}n']));
}

(async () => {
  const client = createClient({ socket: { host: '127.0.0.1', port: Number(process.argv[2]) }, scripts: { add } });
  const other = client.duplicate();
  await Promise.all([client.connect(), other.connect()]);
  for await (const _ of createInterface({ input: process.stdin })) {
    const watchdog = setTimeout(() => { throw new Error('the round did not end'); }, 90_000);
    await round(client, other);
    clearTimeout(watchdog);
    console.log('ok');
  }
  await Promise.all([client.quit(), other.quit()]);
})();
