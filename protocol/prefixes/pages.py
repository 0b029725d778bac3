"""The flooded database of prefixes: every router's announcements, in versioned pages.

Pages say nothing of paths. A page counts only while its origin is reachable, so a router that
vanishes has nothing to withdraw. A few datagrams can change thousands of prefixes, so new pages
wait in an inbox until the table has time for them. Only then are they stored and passed on.
"""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from protocol.ids import duplicate_id_text, is_router
from protocol.prefixes.backlog import Job
from protocol.prefixes.layout import Contents, Layout
from protocol.prefixes.notes import Note, bits_of, marked_in
from protocol.shared.context import Context
from protocol.shared.settings import MAX_ROUTER_NAME
from protocol.wire.codec import Rejected
from protocol.wire.messages import Page, PageKey
from protocol.wire.prefixes import PAGE_SIZE, Prefix, pack_page, unpack_page

KEEP = 60.0  # seconds for which the pages of an unreachable origin stay
MAX_VERSION = 2**64 - 1
CLASHES_OF_A_DUPLICATE = 3  # a restart explains one round of clashes, but not this many


class Arrival(NamedTuple):
    page: Page
    sender: object
    note: Note | None = None


class Pages:
    def __init__(
        self,
        context: Context,
        on_change: Callable[[int, Contents, Contents], None],
        on_note: Callable[[int], None],
    ) -> None:
        self._context = context
        self._on_change = on_change  # origin, old contents, new contents
        self._on_note = on_note  # an origin's note has come or gone
        self._id = context.settings.router_id
        self.stored: dict[int, dict[int, Page]] = {}
        self.notes: dict[PageKey, Note] = {}
        self.flags: dict[int, int] = {}  # of each origin whose note has any
        self.borrowed: dict[int, set[Prefix]] = {}  # by origin, as its notes say
        self.to_flood: dict[PageKey, object] = {}  # each with the neighbour that has it already
        self.layout = Layout()
        self._unpublished: OrderedDict[int, int] = OrderedDict()  # own page -> a version to exceed
        self._inbox: OrderedDict[PageKey, Arrival] = OrderedDict()
        self._forgotten: deque[Page] = deque()  # the table still counts their prefixes
        self._description = 0, context.settings.name.encode()
        self._absent_since: dict[int, float] = {}
        self._clashing: dict[int, int] = {}  # own page number -> the version to outbid
        self._clashes: list[float] = []
        self._prefix_count = self._page_count = 0
        # A random start tells two routers with one id apart, even if they announce the same.
        self._publish(0, context.rng.getrandbits(20))

    def get(self, key: PageKey) -> Page | None:
        return self.stored.get(key[0], {}).get(key[1])

    def note(self, key: PageKey) -> Note | None:
        return self.notes.get(key)

    def name(self, origin: int) -> str | None:
        """Fit for a line of the log, whatever the origin has sent."""
        note = self.notes.get((origin, 0))
        name = note.router_name.decode(errors="replace") if note else ""
        return (name if name.isprintable() else ascii(name)[1:-1]) or None

    def all_keys(self) -> Iterable[PageKey]:
        return [(origin, number) for origin, pages in self.stored.items() for number in pages]

    @property
    def size(self) -> int:
        return self._prefix_count + self._page_count

    @property
    def duplicate_id(self) -> bool:
        return len(self._clashes) >= CLASHES_OF_A_DUPLICATE

    @property
    def is_busy(self) -> bool:
        return bool(self._inbox or self._forgotten or self._unpublished)

    def put(self, prefix: Prefix, shared: bool, borrowed: bool) -> None:
        """Add or change one of our own. Its page leaves with `publish`."""
        self._unpublished.setdefault(self.layout.put(prefix, shared, borrowed), 0)

    def remove(self, prefix: Prefix) -> None:
        self._unpublished.setdefault(self.layout.remove(prefix), 0)

    def publish(self) -> Job:
        while self._unpublished:
            number, above = self._unpublished.popitem(last=False)
            page, note = self.get((self._id, number)), self.note((self._id, number))
            contents = self.layout.contents(number)
            published = page and page.prefixes, note.borrowed if note else 0
            if above or published != (pack_page(contents), bits_of(contents, self.layout.borrowed)):
                self._publish(number, above)
            yield 1

    def read(self) -> Job:
        while self._forgotten or self._inbox:
            yield self._read_next()

    def describe(self, flags: int, name: bytes) -> None:
        """What our note on page 0 says of this router."""
        self._description, note = (flags, name), self.note((self._id, 0))
        if not note or (note.flags, note.router_name) != self._description:
            self._publish(0)

    def receive_note(self, note: Note, sender: object) -> None:
        """It may come later than its page, if that came through a router of the first release."""
        key = note.origin, note.number
        page, waiting = self.get(key), self._inbox.get(key)
        if waiting and waiting.page.version == note.version:
            self._inbox[key] = waiting._replace(note=waiting.note or note)
        elif page and page.version == note.version and key not in self.notes and key[0] != self._id:
            self._set_note(page, note._replace(router_name=note.router_name[:MAX_ROUTER_NAME]))
            self.to_flood.setdefault(key, sender)

    def receive(self, page: Page, sender: object) -> None:
        known = self.get(page[:2])
        limit = self._context.settings.limits.prefixes
        if page.number > limit // PAGE_SIZE:
            who = self._context.who(page.origin)
            text = f"router {who} has more prefixes than limits.prefixes ({limit})"
            self._context.refuse("prefix_limit", text)
        elif known is not None and page <= known:
            if page < known:
                self.to_flood[page[:2]] = None
        elif page.origin == self._id:
            self._clashing[page.number] = max(page.version, self._clashing.get(page.number, 0))
        elif page[:2] not in self._inbox or page > self._inbox[page[:2]].page:
            self._inbox[page[:2]] = Arrival(page, sender)
            # Twice what a network within the limits needs. The page is acknowledged, so it stays.
            if len(self._inbox) > 2 * (self._context.settings.limits.routers + limit // PAGE_SIZE):
                self._read_next()

    def set_reachable(self, origin: int, reachable: bool) -> None:
        if not reachable:
            self._absent_since[origin] = self._context.now
        elif self._absent_since.pop(origin, None) is not None:
            # Some routers on our side may have forgotten them already.
            self.to_flood.update({(origin, n): None for n in self.stored.get(origin, ())})

    def tidy(self, is_reachable: Callable[[int], bool]) -> None:
        """Called once a second, which also paces the outbidding of clashing pages."""
        now = self._context.now
        for origin in self.stored:
            if origin != self._id and not is_reachable(origin):
                self._absent_since.setdefault(origin, now)
        for origin in [o for o, since in self._absent_since.items() if now - since > KEEP]:
            del self._absent_since[origin]
            self._forgotten += self.stored.pop(origin, {}).values()
        self._clashes = [at for at in self._clashes if now - at < 15]
        self.outbid(force=True)

    def outbid(self, force: bool = False) -> None:
        """Replace pages that bear our id but are not ours: from before a restart, or a twin's."""
        if not self._clashing or (self._clashes and not force):
            return
        if not self._clashes or 0 in self._clashing:
            self._clashes.append(self._context.now)
        for number, version in self._clashing.items():
            self._unpublished[number] = max(version, self._unpublished.get(number, 0))
        self._clashing.clear()
        if self.duplicate_id:
            self._context.warn("duplicate_id", duplicate_id_text(self._id, "elsewhere"))

    def resume(self, pages: Iterable[Page]) -> None:
        """Take back the database of before a planned restart, ahead of `announce`."""
        own = {}
        for page in pages:
            if page.origin != self._id:
                self.receive(page, None)
            else:
                own[page.number] = unpack_page(page.prefixes)
                self.stored[self._id][page.number] = page
        self.layout.resume(own)
        while self._inbox:
            self._read_next()

    def resume_notes(self, notes: Iterable[Note]) -> None:
        for note in notes:
            if page := self.get((note.origin, note.number)):
                self._set_note(page, note)

    def _read_next(self) -> int:
        """Returns the work done. What is forgotten goes first, since it may have come again."""
        if self._forgotten:
            page = self._forgotten.popleft()
            self._page_count -= 1
            self._set_note(page, None)
            return self._replace(page.origin, unpack_page(page.prefixes), {})
        key, (page, sender, note) = self._inbox.popitem(last=False)
        try:
            work = self._store(page, self.get(key))
        except Rejected as error:
            text = f"refused prefixes of router {self._context.who(page.origin)}: {error}"
            self._context.refuse(error.reason, text)
            return PAGE_SIZE
        self.to_flood[key] = sender
        if note:
            self.receive_note(note, sender)
        return work

    def _set_note(self, page: Page, note: Note | None) -> None:
        origin = page.origin
        old = self.notes.pop(page[:2], None)
        if note:
            self.notes[page[:2]] = note
        if page.number == 0:
            self.flags.pop(origin, None)
            if note and note.flags:
                self.flags[origin] = note.flags
        if origin == self._id:
            return
        if (old and old.borrowed) or (note and note.borrowed):
            contents, borrowed = unpack_page(page.prefixes), self.borrowed.pop(origin, set())
            borrowed.difference_update(marked_in(contents, old.borrowed if old else 0))
            borrowed.update(marked_in(contents, note.borrowed if note else 0))
            if borrowed:
                self.borrowed[origin] = borrowed
        if old or note:
            self._on_note(origin)

    def _publish(self, number: int, above: int = 0) -> None:
        known = self.get((self._id, number))
        version = min(max(above, known.version if known else 0) + 1, MAX_VERSION)
        contents = self.layout.contents(number)
        page = Page(self._id, number, version, pack_page(contents))
        self.stored.setdefault(self._id, {})[number] = page
        flags, name = (0, b"") if number else self._description
        note = Note(self._id, number, version, bits_of(contents, self.layout.borrowed), flags, name)
        self._set_note(page, note if note.borrowed or not number else None)
        self.to_flood[page[:2]] = None

    def _store(self, page: Page, known: Page | None) -> int:
        if not is_router(page.origin):
            raise Rejected("nonsense", "that is not a router id")
        limits = self._context.settings.limits
        old, new = unpack_page(known.prefixes) if known else {}, unpack_page(page.prefixes)
        if page.origin not in self.stored and len(self.stored) >= limits.routers:
            raise Rejected("router_limit", f"limits.routers ({limits.routers}) is reached")
        too_many_pages = not known and self._page_count >= limits.routers + limits.prefixes
        growth = len(new) - len(old)
        if too_many_pages or (growth > 0 and self._prefix_count + growth > limits.prefixes):
            raise Rejected("prefix_limit", f"limits.prefixes ({limits.prefixes}) is reached")
        self._page_count += known is None
        if known:
            self._set_note(known, None)
        self.stored.setdefault(page.origin, {})[page.number] = page
        return self._replace(page.origin, old, new)

    def _replace(self, origin: int, old: Contents, new: Contents) -> int:
        self._prefix_count += len(new) - len(old)
        self._on_change(origin, old, new)
        return 1 + len(old | new)
