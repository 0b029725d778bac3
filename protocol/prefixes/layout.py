"""Which of our own prefixes is on which page. Each keeps its page, so a change floods little."""

from heapq import heappop, heappush

from protocol.wire.prefixes import PAGE_SIZE, Prefix

Contents = dict[Prefix, bool]  # whether each prefix is shared


class Layout:
    def __init__(self) -> None:
        self.page_of: dict[Prefix, int] = {}
        self.borrowed: set[Prefix] = set()
        self._pages: list[Contents] = []
        self._with_room: list[int] = []  # a heap: receivers refuse high page numbers

    def contents(self, number: int) -> Contents:
        return self._pages[number] if number < len(self._pages) else {}

    def put(self, prefix: Prefix, shared: bool, borrowed: bool) -> int:
        """Returns the number of its page, as `remove` does."""
        if prefix not in self.page_of:
            if not self._with_room:
                self._with_room.append(len(self._pages))
                self._pages.append({})
            self.page_of[prefix] = self._with_room[0]
            if len(self._pages[self._with_room[0]]) == PAGE_SIZE - 1:
                heappop(self._with_room)
        self._pages[self.page_of[prefix]][prefix] = shared
        (self.borrowed.add if borrowed else self.borrowed.discard)(prefix)
        return self.page_of[prefix]

    def remove(self, prefix: Prefix) -> int:
        number = self.page_of.pop(prefix)
        if len(self._pages[number]) == PAGE_SIZE:
            heappush(self._with_room, number)
        del self._pages[number][prefix]
        self.borrowed.discard(prefix)
        return number

    def resume(self, pages: dict[int, Contents]) -> None:
        self._pages = [pages.get(number, {}) for number in range(max(pages, default=0) + 1)]
        self._with_room = [n for n, page in enumerate(self._pages) if len(page) < PAGE_SIZE]
        self.page_of = {prefix: number for number, page in pages.items() for prefix in page}
