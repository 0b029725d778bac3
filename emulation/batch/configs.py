"""Checking routerd's config before any lab starts."""

from collections.abc import Mapping
from typing import Any

import msgspec

from protocol.settings import Settings
from routerd.config import loading
from routerd.config.toml_files import check_version, convert


def checked(config: Mapping[str, Any]) -> Settings:
    """As the daemon will load it."""
    check_version(dict(config), loading.VERSION)
    converted = convert(config, loading.Config, "")
    return loading.Source(flags=msgspec.structs.asdict(converted)).load().settings
