# The scenario of tests/suite/proxy/libraries.rs, with redis-rb.
require 'redis'

def expect(actual, expected)
  raise "#{actual.inspect} is not #{expected.inspect}" unless actual == expected
end

$stdout.sync = true
client, other = Array.new(2) { Redis.new(host: '127.0.0.1', port: Integer(ARGV[0]), timeout: 90, reconnect_attempts: 0) }
sha = client.script(:load, "return redis.call('INCRBY', KEYS[1], ARGV[1])")

$stdin.each_line do
  client.del('{a}n', '{b}n', '{c}list')
  pipelined = client.pipelined do |pipe|
    %w[{a}n {b}n {a}n].each { |key| pipe.incr(key) }
    pipe.mget('{b}n', '{a}n')
  end
  expect(pipelined, [1, 1, 2, %w[1 2]])

  outcome = nil
  until outcome
    client.watch('{a}n')
    value = Integer(client.get('{a}n'))
    outcome = client.multi do |transaction|
      transaction.set('{a}n', value * 2)
      transaction.get('{a}n')
    end
  end
  expect(outcome, %w[OK 4])

  heard = nil
  other.subscribe_with_timeout(80, '{b}news') do |on|
    on.subscribe { client.publish('{b}news', 'hello') }
    on.message do |_, message|
      heard = message
      other.unsubscribe
    end
  end
  expect(heard, 'hello')

  pusher = Thread.new { other.rpush('{c}list', 'job') }
  expect(client.blpop('{a}none', '{c}list', timeout: 80), %w[{c}list job])
  pusher.join

  expect(client.evalsha(sha, keys: ['{b}n'], argv: [5]), 6)
  expect(client.scan_each(match: '*n').to_a.uniq.sort, %w[{a}n {b}n])
  puts 'ok'
end
