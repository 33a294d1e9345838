"""Bytes kept in memory, up to a total."""


class LruCache:
    """When it is full, whatever has gone unused the longest makes room. The newest always stays."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._size = capacity, 0
        self._items: dict[str, bytes] = {}

    def put(self, key: str, content: bytes) -> None:
        self._size += len(content) - len(self._items.pop(key, b""))
        self._items[key] = content
        while self._size > self._capacity and len(self._items) > 1:
            self._size -= len(self._items.pop(next(iter(self._items))))

    def get(self, key: str) -> bytes | None:
        if (content := self._items.get(key)) is not None:
            self.put(key, content)
        return content
