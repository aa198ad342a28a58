"""BullMQ with a hash tag in its prefix. Its scripts make up most of their keys."""

import asyncio

from batches import URL, batches, job
from bullmq import Queue, Worker


async def process(queued, _token):
    return job(queued.data["number"])


async def main():
    options = {"connection": URL, "prefix": "{bull}"}
    queue, worker, errors = Queue("jobs", options), Worker("jobs", process, options | {"concurrency": 2}), []
    worker.on("error", lambda *error: errors.append(error))
    remaining = batches()
    while numbers := await asyncio.to_thread(next, remaining, None):
        for number in numbers:
            await queue.add("double", {"number": number})
        async with asyncio.timeout(80):
            while await queue.getCompletedCount() < numbers.stop:
                await asyncio.sleep(0.02)
        assert not errors, errors
    await worker.close(force=True)
    await queue.close()


asyncio.run(main())
