"""The wire format: messages, their packing into datagrams, and authentication."""
