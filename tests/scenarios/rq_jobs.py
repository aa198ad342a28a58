"""RQ, with jobs that depend on others."""

from batches import URL, batches, job, wait_until, worker
from redis import Redis
from rq import Queue

queue = Queue(connection=Redis.from_url(URL))
with worker("rq.cli", "worker", "--url", URL, "--quiet"):
    for numbers in batches():
        jobs = []
        for number in numbers:
            jobs.append(queue.enqueue(job, number, depends_on=jobs[-1] if number % 5 == 4 else None))
        for number, queued in zip(numbers, jobs, strict=True):
            wait_until(lambda queued=queued: queued.get_status() in ("finished", "failed"))
            assert queued.return_value() == number * 2
    assert len(queue.failed_job_registry) == 0
