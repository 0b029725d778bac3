"""The flooded database of prefixes: every router's announcements, in versioned pages.

Pages say nothing of paths. A page counts only while its origin is reachable, so a router that
vanishes has nothing to withdraw.
"""

from collections.abc import Callable, Container, Iterable

from protocol.ids import dotted, duplicate_id_text, is_router
from protocol.prefixes.notes import Note, bits_of, marked_in
from protocol.shared.context import Context
from protocol.shared.settings import MAX_ROUTER_NAME
from protocol.wire.codec import Rejected
from protocol.wire.messages import Page, PageKey
from protocol.wire.prefixes import PAGE_SIZE, Prefix, pack_page, unpack_page

Contents = dict[Prefix, bool]  # whether each prefix is shared

KEEP = 60.0  # seconds for which the pages of an unreachable origin stay
MAX_VERSION = 2**64 - 1
CLASHES_OF_A_DUPLICATE = 3  # a restart explains one round of clashes, but not this many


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
        self._own: list[Contents] = [{}]
        self._own_borrowed: Container[Prefix] = ()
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
        note = self.notes.get((origin, 0))
        return note.router_name.decode(errors="replace") or None if note else None

    def all_keys(self) -> Iterable[PageKey]:
        return [(origin, number) for origin, pages in self.stored.items() for number in pages]

    @property
    def size(self) -> int:
        return self._prefix_count + self._page_count

    @property
    def duplicate_id(self) -> bool:
        return len(self._clashes) >= CLASHES_OF_A_DUPLICATE

    def announce(self, contents: Contents, borrowed: Container[Prefix]) -> None:
        """Replace our own prefixes. Each keeps its page, so that a small change floods little."""
        unplaced = dict(contents)
        pages = [{p: unplaced.pop(p) for p in page if p in unplaced} for page in self._own]
        number = 0
        for prefix, shared in unplaced.items():
            while len(pages[number]) == PAGE_SIZE:
                number += 1
                if number == len(pages):
                    pages.append({})
            pages[number][prefix] = shared
        before, self._own, self._own_borrowed = self._own, pages, borrowed
        for number, page in enumerate(pages):
            note = self.note((self._id, number))
            is_noted = bits_of(page, borrowed) == (note.borrowed if note else 0)
            if number >= len(before) or page != before[number] or not is_noted:
                self._publish(number)

    def describe(self, flags: int, name: bytes) -> None:
        """What our note on page 0 says of this router."""
        self._description, note = (flags, name), self.note((self._id, 0))
        if not note or (note.flags, note.router_name) != self._description:
            self._publish(0)

    def receive_note(self, note: Note, sender: object) -> None:
        """It may come later than its page, if that came through a router of the first release."""
        key = note.origin, note.number
        page = self.get(key)
        if page and page.version == note.version and key not in self.notes and key[0] != self._id:
            self._set_note(page, note._replace(router_name=note.router_name[:MAX_ROUTER_NAME]))
            self.to_flood.setdefault(key, sender)

    def receive(self, page: Page, sender: object) -> None:
        known = self.get(page[:2])
        limit = self._context.settings.limits.prefixes
        if page.number > limit // PAGE_SIZE:
            text = f"router {dotted(page.origin)} has more prefixes than limits.prefixes ({limit})"
            self._context.refuse("prefix_limit", text)
        elif known is not None and page <= known:
            if page < known:
                self.to_flood[page[:2]] = None
        elif page.origin == self._id:
            self._clashing[page.number] = max(page.version, self._clashing.get(page.number, 0))
        else:
            try:
                self._store(page, known)
            except Rejected as error:
                self._context.refuse(
                    error.reason, f"refused prefixes of router {dotted(page.origin)}: {error}"
                )
            else:
                self.to_flood[page[:2]] = sender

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
            for page in self.stored.pop(origin, {}).values():
                self._page_count -= 1
                self._set_note(page, None)
                self._replace(origin, unpack_page(page.prefixes), {})
        self._clashes = [at for at in self._clashes if now - at < 15]
        self.outbid(force=True)

    def outbid(self, force: bool = False) -> None:
        """Replace pages that bear our id but are not ours: from before a restart, or a twin's."""
        if not self._clashing or (self._clashes and not force):
            return
        if not self._clashes or 0 in self._clashing:
            self._clashes.append(self._context.now)
        for number, version in self._clashing.items():
            self._publish(number, version)
        self._clashing.clear()
        if self.duplicate_id:
            self._context.warn("duplicate_id", duplicate_id_text(self._id, "elsewhere"))

    def resume(self, pages: Iterable[Page]) -> None:
        """Take back the database of before a planned restart, ahead of `announce`."""
        for page in pages:
            if page.origin != self._id:
                self.receive(page, None)
            else:
                self._own += [{} for _ in range(page.number + 1 - len(self._own))]
                self._own[page.number] = unpack_page(page.prefixes)
                self.stored[self._id][page.number] = page

    def resume_notes(self, notes: Iterable[Note]) -> None:
        for note in notes:
            if page := self.get((note.origin, note.number)):
                self._set_note(page, note)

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
        contents = self._own[number] if number < len(self._own) else {}
        page = Page(self._id, number, version, pack_page(contents))
        self.stored.setdefault(self._id, {})[number] = page
        flags, name = (0, b"") if number else self._description
        note = Note(self._id, number, version, bits_of(contents, self._own_borrowed), flags, name)
        self._set_note(page, note if note.borrowed or not number else None)
        self.to_flood[page[:2]] = None

    def _store(self, page: Page, known: Page | None) -> None:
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
        self._replace(page.origin, old, new)

    def _replace(self, origin: int, old: Contents, new: Contents) -> None:
        self._prefix_count += len(new) - len(old)
        self._on_change(origin, old, new)
