"""The papers' experiments, run again with routerd's own classes: `routerlab reproduce`."""
