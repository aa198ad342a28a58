# Sidekiq, with two queues. Jobs leave their trace in a file, out of the cluster's reach.
ENV['REDIS_URL'] = "redis://127.0.0.1:#{ENV['PORT']}/4"
require 'sidekiq'
require 'sidekiq/api'
require 'timeout'

Redis.silence_deprecations = true

class Trace
  include Sidekiq::Worker

  def perform(number)
    File.write('trace', "#{number}\n", mode: 'a')
  end
end

if $PROGRAM_NAME == __FILE__
  File.write('trace', '')
  traced = -> { File.read('trace').split.map(&:to_i).sort }
  worker = spawn('sidekiq', '-r', __FILE__, '-c', '3', '-q', 'urgent', '-q', 'default', %i[out err] => 'worker.log')
  begin
    done = 0
    while $stdin.gets
      (done...done += 25).each { |number| Trace.set(queue: number.even? ? 'urgent' : 'default').perform_async(number) }
      Timeout.timeout(80) { sleep 0.02 while traced.call.size < done }
      raise 'a job has run twice' unless traced.call == (0...done).to_a

      $stdout.puts done
      $stdout.flush
    end
    raise 'the heartbeat is missing' unless Sidekiq::ProcessSet.new.size == 1
    raise File.read('worker.log') if File.read('worker.log').match?(/WARN|ERROR/)
  ensure
    Process.kill('TERM', worker)
    Process.wait(worker)
  end
  stats = Sidekiq::Stats.new
  raise "the counts are off: #{stats.inspect}" unless [stats.processed, stats.failed, stats.enqueued] == [done, 0, 0]
end
