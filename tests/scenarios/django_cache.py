"""Django's Redis cache, whose set_many is a transaction over unrelated keys."""

from batches import URL, batches, job
from django.conf import settings
from django.core.cache import cache

settings.configure(
    CACHES={"default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": f"{URL}/3"}}
)
cache.set("count", 0, None)
for numbers in batches():
    for number in numbers:
        values = {f"{name}:{number}": number for name in ("user", "page", "session")}
        assert cache.set_many(values, 600) == []
        assert cache.get_many(values) == values
        assert not cache.add(f"user:{number}", 0) and cache.touch(f"page:{number}")
        assert cache.incr("count") == number + 1
        cache.delete_many(values)
        assert cache.get_many(values) == {}
        job(number)
