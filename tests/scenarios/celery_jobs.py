"""Celery, with its broker and its results in different databases."""

from batches import URL, batches, job, worker
from celery import Celery, chord

app = Celery("celery_jobs", broker=f"{URL}/1", backend=f"{URL}/2")
double = app.task(job, name="double")


@app.task(name="total")
def total(numbers):
    return sum(numbers)


if __name__ == "__main__":
    with worker("celery", "--app", "celery_jobs", "worker", "--concurrency", "2"):
        for numbers in batches():
            singles, joined = numbers[5:], numbers[:5]
            results = [double.delay(number) for number in singles]
            assert chord(double.s(number) for number in joined)(total.s()).get(80) == sum(joined) * 2
            assert [result.get(80) for result in results] == [number * 2 for number in singles]
